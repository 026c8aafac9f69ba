"""Variances, means, SEDs and heritability on generated trials, against lme4 and dense algebra.

`benchmarks/agreement.py` makes every comparison on all two hundred.
"""

import pytest

from . import comparisons, designs

TOLERANCE = 0.01
# Of some ten thousand means and sds, none should be this many Monte Carlo errors out.
MONTE_CARLO_ERRORS = 5


def trials(quick_step, slow_step):
    """Steps that share no factor with 12 meet every formula with every kind of loss."""
    quick, slow = designs.NAMES[::quick_step], designs.NAMES[::slow_step]
    marked = [pytest.param(name, marks=pytest.mark.slow) for name in slow if name not in quick]
    return pytest.mark.parametrize("name", [*quick, *marked])


@trials(13, 1)
def test_reml_agrees_with_lme4_and_emmeans(name):
    errors, advantage, fit = comparisons.against_lme4(designs.make(name))
    assert fit.converged and advantage > -1e-4
    assert max(errors.values()) < TOLERANCE, dict(errors)


@trials(37, 13)
def test_reml_with_a_field_agrees_with_dense_algebra(name):
    errors, _, fit = comparisons.against_dense_algebra(designs.make(name))
    assert fit.converged and max(errors.values()) < TOLERANCE, dict(errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["split_plot-14", "strip_plot-13"])
def test_reml_finds_the_higher_of_two_maxima(name):
    trial = designs.make(name)
    advantage = comparisons.against_dense_algebra(trial, [(0.9, 0.9)]).advantage
    assert advantage > -1e-3


@pytest.mark.slow
@trials(197, 67)
def test_a_posterior_at_known_variances_agrees_with_dense_algebra(name):
    errors = comparisons.posterior_at_known_variances(designs.make(name))
    assert errors.pop("heritability", 0) < TOLERANCE
    assert max(errors.values()) < MONTE_CARLO_ERRORS, dict(errors)


@pytest.mark.slow
def test_a_posterior_with_default_priors_agrees_with_dense_algebra():
    trial = designs.make("sites_with_random_varieties-1")
    errors = comparisons.posterior_with_default_priors(trial)
    assert max(errors.values()) < MONTE_CARLO_ERRORS, dict(errors)
