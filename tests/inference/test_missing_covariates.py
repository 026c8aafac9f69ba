"""A covariate that is NaN only in gaps gives the density and gradient of one that is complete."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from densities import as_written

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

_rng = np.random.default_rng(5)
X = _rng.uniform(1, 2, (6, 7))
Y = 2 * X + _rng.normal(0, 0.2, X.shape)
Y[:2, :2] = np.nan
SEEN = ~np.isnan(Y)
INCOMPLETE = np.where(SEEN, X, np.nan)
SPECTRUM = cb.AR1(rho=(0.5, 0.5))
MODELS = {
    "mean": lambda b, x: cb.GaussianField("y", SPECTRUM, b * pt.log(x), observed=Y),
    "scale": lambda b, x: cb.GaussianField("y", SPECTRUM, scale=pt.exp(b * x), observed=Y),
    "indexed": lambda b, x: pm.Normal("y", pt.exp(b * x)[SEEN], observed=Y[SEEN]),
    "potential": lambda b, x: pm.Potential("y", -((b * x - 1) ** 2)[SEEN]),
}


def density(observe, x):
    with pm.Model() as model:
        observe(pm.Normal("b"), x)
    return as_written(model).function(np.array([0.4]))


@pytest.mark.parametrize("name", MODELS)
def test_a_nan_in_a_gap_changes_nothing(name):
    found, expected = (density(MODELS[name], x) for x in (INCOMPLETE, X))
    assert found.value == pytest.approx(expected.value)
    assert found.gradient == pytest.approx(expected.gradient)


def test_a_nan_that_the_model_looks_for_is_left_to_it():
    def observe(b, x):
        pm.Normal("y", b * pt.switch(pt.isnan(x), 7.0, x), observed=X)

    found, expected = (density(observe, x) for x in (INCOMPLETE, np.where(SEEN, X, 7.0)))
    assert found.value == pytest.approx(expected.value)


def test_a_nan_in_an_observed_cell_is_named():
    x = INCOMPLETE.copy()
    x[0, 0], x[4, 4] = 1.0, np.nan
    with pytest.raises(InputError, match=r"density of y .* \(NaN\) that reach an observed cell"):
        density(MODELS["mean"], x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_the_surrogate_and_the_checks_serve_such_a_model():
    def fit(x):
        with pm.Model() as model:
            cb.GaussianField("y", cb.AR1() * cb.Cepstral(0), pm.Normal("b", 0, 5) * x, observed=Y)
        options = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
        idata = cb.sample(model, 200, surrogate=True, **options)
        return idata["posterior"]["b"], cb.checks.loo(model, idata).elpd

    (found, score), (expected, expected_score) = fit(INCOMPLETE), fit(X)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert score == pytest.approx(expected_score, rel=1e-4)
