"""Means, SEDs and heritability with families, parents, nurseries, fixed checks and weights."""

import numpy as np
import pytest

import cepstral_bayes as cb

from . import breeding
from .comparisons import quietly

TOLERANCE = 1e-4
MONTE_CARLO_ERRORS = 5


def trials(quick_step, slow_step):
    quick = breeding.NAMES[::quick_step] if quick_step else []
    slow = [name for name in breeding.NAMES[::slow_step] if name not in quick]
    marked = [pytest.param(name, marks=pytest.mark.slow) for name in slow]
    return pytest.mark.parametrize("name", [*quick, *marked])


def model_of(trial, spectrum, **options):
    options |= {"weights": trial.weights, "relationship": trial.relationship}
    return quietly(cb.FieldModel, trial.formula, trial.book, spectrum, **options)


def choices_of_own(trial):
    """The argument, and the columns that it should keep: the default, all, and none."""
    yield None, trial.own
    if "gen" in trial.random:
        needed = [trial.loading] if trial.loading else []
        yield (everything := [*trial.constant_columns, *needed]), everything
        yield needed, needed


@trials(26, 1)
def test_reml_agrees_with_dense_algebra(name):
    trial = breeding.make(name)
    spectrum = cb.AR1((0.7, 0.5)) + cb.Nugget() if trial.has_field else cb.Nugget()
    fit = quietly(cb.classical.estimate, model_of(trial, spectrum), "reml")
    variances = {term: fit.parameters[trial.sd_name(term)].item() ** 2 for term in trial.random}
    variances["Residual"] = fit.parameters["sigma"].item() ** 2
    if trial.has_field:
        variances["field"] = np.exp(fit.theta.item())
    for argument, own in choices_of_own(trial):
        dense = breeding.DenseBreedingTrial(trial, variances, own, (0.7, 0.5))
        table = quietly(fit.adjusted_means, "gen", own=argument)
        assert sorted(table.attrs["own"]) == sorted(own)
        assert set(table.attrs["adjusted_for"]) == {*trial.fixed, *trial.random} - {"gen", *own}
        found = table[["mean", "sd"]].dropna()
        assert set(found.index) == set(dense.table.index)
        np.testing.assert_allclose(found, dense.table.loc[found.index], atol=TOLERANCE)
        assert table.attrs["sed"] == pytest.approx(dense.sed, abs=TOLERANCE)
        if "gen" in trial.random:
            heritability = quietly(fit.heritability, "gen", own=argument)
            assert heritability == pytest.approx(dense.heritability, abs=TOLERANCE)


@trials(None, 7)
def test_a_posterior_at_known_variances_agrees_with_dense_algebra(name, draws=1000):
    trial = breeding.make(name)
    spectrum = cb.AR1((0.7, 0.5)) * cb.Cepstral(0, [0.0]) + cb.Nugget(1.0)
    priors = {trial.sd_name(term): 1.5 for term in trial.random}
    model = model_of(trial, spectrum, priors=priors | {"beta": cb.Prior("Normal", sigma=1e3)})
    idata = model.sample(draws, chains=1, random_seed=1, compute_convergence_checks=False)
    variances = dict.fromkeys(trial.random, 1.5**2) | {"field": 1.0, "Residual": 1.0}
    limit = MONTE_CARLO_ERRORS / np.sqrt(draws)
    for argument, own in choices_of_own(trial):
        dense = breeding.DenseBreedingTrial(trial, variances, own, (0.7, 0.5))
        table = quietly(model.adjusted_means, idata, "gen", own=argument)
        found = table.loc[dense.table.index]
        assert (abs(found["mean"] - dense.table["mean"]) < limit * dense.table["sd"]).all()
        np.testing.assert_allclose(found["sd"], dense.table["sd"], rtol=limit / np.sqrt(2))
        assert table.attrs["sed"] == pytest.approx(dense.sed, rel=limit / np.sqrt(2))
        if "gen" in trial.random:
            heritability = quietly(model.heritability, idata, "gen", own=argument, max_draws=1)
            assert heritability.item() == pytest.approx(dense.heritability, abs=TOLERANCE)
