"""Priors of a hand-written model that are constrained, sharp or fixed, against closed forms."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.checks.constrained_priors import constrained_draws
from cepstral_bayes.checks.sharp_priors import SharpPriors
from cepstral_bayes.errors import ApproximationWarning, ConvergenceWarning, InputError
from cepstral_bayes.model.own_priors import with_priors

QUIET = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
NOISE = np.random.default_rng(0).standard_normal((5, 5))
WHITE = cb.AR1(rho=(0.0, 0.0))
SE = 0.2  # of the mean of 25 independent cells


def test_prior_replicates_keep_ordered_levels_with_unequal_priors_in_order():
    with pm.Model() as model:
        levels = pm.Normal("levels", [3, 0], 4, transform=transforms.ordered, initval=[0, 1])
        cb.GaussianField("y", WHITE, mu=100 * levels[np.array([0, 0, 1, 1, 1])], observed=NOISE)
    rise = {"rise": lambda grid: (grid[:, 2:].mean() - grid[:, :2].mean()) / 100}
    found = cb.checks.prior_predictive(model, rise, replicates=300)["rise"]["replicated"]
    # Sorting the draws would give another distribution.
    exact = stats.truncnorm(3 / 32**0.5, np.inf, -3, 32**0.5)
    assert stats.kstest(found, exact.cdf).pvalue > 0.001


def test_a_constraint_also_moves_the_parents_of_its_variable():
    with pm.Model() as model:
        centre = pm.Normal("centre")
        slope = pm.Normal("slope", centre, 1, transform=transforms.log, initval=1)
        narrow = pm.Uniform("narrow", 0, 4, default_transform=transforms.Interval(1, 3))
        pm.Uniform("plain", 0, 4)
    draws = constrained_draws(model, 500, np.random.default_rng(0))
    assert list(draws) == [centre, slope, narrow]
    assert stats.kstest(draws[centre], stats.skewnorm(1).cdf).pvalue > 0.001
    assert stats.kstest(draws[slope], stats.halfnorm(0, 2**0.5).cdf).pvalue > 0.001
    assert stats.kstest(draws[narrow], stats.uniform(1, 2).cdf).pvalue > 0.001


@pytest.mark.slow
def test_many_ordered_values_are_drawn_by_nuts_as_order_statistics():
    with pm.Model() as model:
        cuts = pm.Normal("cuts", shape=8, transform=transforms.ordered, initval=np.arange(8) / 4)
    with pytest.warns(ApproximationWarning, match="cuts respect its transform"):
        draws = constrained_draws(model, 400, np.random.default_rng(0))[cuts]
    assert stats.kstest(stats.norm.cdf(draws[:, 0]), stats.beta(1, 8).cdf).pvalue > 0.001


def level_fit(distance):
    """A model of one level, with exact draws. Its estimate is `distance` standard errors from 0."""
    with pm.Model() as model:
        y = NOISE - NOISE.mean() + distance * SE
        cb.GaussianField("y", WHITE, mu=pm.Normal("level", 0, 10), observed=y)
    return model, exact_draws(distance, [1], [0], [10], 2000)


def exact_draws(distance, weights, means, sds, count=50_000):
    rng = np.random.default_rng([len(weights), 1])
    means, sds = np.array(means), np.array(sds)
    evidence = np.log(weights) + stats.norm.logpdf(distance * SE, means, np.hypot(sds, SE))
    part = rng.choice(len(sds), (2, count), p=special.softmax(evidence))
    shrink = sds**2 / (sds**2 + SE**2)
    centres = means + shrink * (distance * SE - means)
    values = rng.normal(centres[part], SE * np.sqrt(shrink)[part])
    return xr.Dataset({"level": (("chain", "draw"), values)}, {"draw": np.arange(count)})


def sharp_priors(distance, prior):
    model, draws = level_fit(distance)
    return SharpPriors(model, with_priors(model, {"level": prior}), ["level"], draws, 25)


@pytest.mark.parametrize(
    ("distance", "means", "sds"),
    [
        (0.0, [0, 0], [1e-3, 10]),
        pytest.param(2.8, [0, 0], [1e-6, 10], marks=pytest.mark.slow),
        pytest.param(3.3, [0, 0], [1e-2, 3], marks=pytest.mark.slow),
        pytest.param(0.3, [-0.5, 0.5], [0.05, 0.05], marks=pytest.mark.slow),
    ],
)
def test_draws_from_one_component_are_doubted_and_those_from_all_are_not(distance, means, sds):
    sharp = sharp_priors(distance, pm.NormalMixture.dist([0.5, 0.5], means, sds))
    assert not sharp.doubts(exact_draws(distance, [0.5, 0.5], means, sds))
    for mean, sd in zip(means, sds, strict=True):
        assert "fitted draws suggest" in sharp.doubts(exact_draws(distance, [1], [mean], [sd]))[0]


@pytest.mark.slow
@pytest.mark.parametrize("distance", [6, 12])
def test_draws_that_stay_in_a_spike_far_from_the_data_are_doubted(distance):
    sharp = sharp_priors(distance, pm.NormalMixture.dist([0.5, 0.5], [0, 0], [1e-3, 10]))
    assert sharp.doubts(exact_draws(distance, [1], [0], [1e-3]))
    assert not sharp.doubts(exact_draws(distance, [1], [0], [10]))


@pytest.mark.slow
def test_a_point_mass_in_a_prior_is_refused():
    prior = pm.Mixture.dist([0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()])
    with pytest.raises(InputError, match="level has a point mass at 0"):
        sharp_priors(1, prior)


@pytest.mark.slow
def test_a_sweep_reweights_to_a_mild_mixture_and_warns_of_a_spike_that_no_draw_finds():
    model, draws = level_fit(1.0)
    idata = xr.DataTree.from_dict({"posterior": draws})
    mixtures = {"mild": ([0.8, 0.2], [0, 1], [0.5, 5]), "spike": ([0.5, 0.5], [0, 0.1], [10, 1e-7])}
    priors = {name: {"level": pm.NormalMixture.dist(*parts)} for name, parts in mixtures.items()}
    with pytest.warns(ConvergenceWarning) as caught:
        swept = cb.checks.prior_sweep(model, idata, priors, draws=500, **QUIET)
    assert any("'spike' has not converged" in str(warning.message) for warning in caught)
    assert swept["method"].values.tolist() == ["fitted", "reweighted", "refitted"]
    assert swept["converged"].values.tolist() == [True, True, False]
    exact = exact_draws(1.0, *mixtures["mild"])["level"]
    found = swept.sel(prior="mild", quantity="level")
    assert found["mean"].item() == pytest.approx(exact.mean().item(), abs=0.1 * SE)
    assert found["sd"].item() == pytest.approx(exact.std().item(), rel=0.05)


def with_groups(effects):
    with pm.Model() as model:
        groups = effects(pm.Normal("level"), pm.HalfNormal("tau"))
        cb.GaussianField("y", WHITE, mu=groups, scale=pm.HalfNormal("sd"), observed=NOISE)
    return model


@pytest.mark.parametrize(
    "effects",
    [
        lambda level, tau: pm.Normal("u", level, tau, shape=5),
        pytest.param(
            lambda level, tau: pm.StudentT("u", 4, mu=level, sigma=2 * tau, shape=5),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda level, tau: level + pm.ZeroSumNormal("u", tau, shape=5), marks=pytest.mark.slow
        ),
    ],
)
def test_effects_whose_sd_is_fixed_at_zero_leave_the_model(effects, uncompiled):
    other = with_priors(with_groups(effects), {"tau": 0})
    found = other.compile_logp(other.observed_RVs)({"level": 0.3, "sd_log__": 0.0})
    assert [rv.name for rv in other.free_RVs] == ["level", "sd"]
    assert found == pytest.approx(stats.norm.logpdf(NOISE, 0.3).sum())


@pytest.mark.parametrize(("fixed", "term"), [({"tau": -1}, "u"), ({"sd": 0}, "y")])
def test_a_number_that_leaves_no_density_is_refused_by_name(fixed, term):
    model = with_groups(lambda level, tau: pm.Normal("u", level, tau, shape=5))
    with pytest.raises(InputError, match=f"With {next(iter(fixed))} fixed there, {term} has no"):
        with_priors(model, fixed)


@pytest.mark.slow
def test_only_the_element_with_a_spike_is_doubted():
    with pm.Model() as model:
        levels = pm.Normal("levels", 0, 10, shape=2)
        cb.GaussianField("y", WHITE, mu=levels[:, None, None], observed=np.stack([NOISE, NOISE]))
    values = np.random.default_rng(0).normal(0.3, SE, (2, 1000, 2))
    draws = xr.Dataset({"levels": (("chain", "draw", "year"), values)})
    prior = pm.NormalMixture.dist([0.5, 0.5], 0, [[5, 10], [1e-4, 10]])
    sharp = SharpPriors(model, with_priors(model, {"levels": prior}), ["levels"], draws, 50)
    (doubt,) = sharp.doubts(draws)
    assert doubt.startswith("levels[1] has a mean")


UNSUITABLE = {
    "does not suit level": {"level": pm.Normal.dist([0, 1])},
    "no variable of this model": {"level": pm.Normal.dist(0, pm.HalfNormal.dist())},
    "needs a discrete prior": {"step": cb.Prior("Normal", mu=2, sigma=1)},
    "whole numbers": {"step": 2.5},
}


@pytest.mark.parametrize("cause", UNSUITABLE)
def test_a_prior_that_cannot_stand_for_its_variable_is_refused(cause):
    with pm.Model() as model:
        mu = pm.Normal("level") * (np.arange(5) > pm.DiscreteUniform("step", 0, 4))
        cb.GaussianField("y", WHITE, mu=mu, observed=NOISE)
    with pytest.raises(InputError, match=cause):
        with_priors(model, UNSUITABLE[cause])


def test_a_prior_of_another_length_is_refused():
    with pm.Model() as model:
        cb.GaussianField("y", WHITE, mu=pm.Normal("levels", shape=5), observed=NOISE)
    with pytest.raises(InputError, match="does not suit levels"):
        with_priors(model, {"levels": pm.Normal.dist(np.zeros(3))})
