"""The variance behind a field's default priors, against least squares by NumPy and SciPy."""

from contextlib import nullcontext

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize

import cepstral_bayes as cb
from cepstral_bayes.model.default_scales import verify_default_scales

SHAPE = (9, 10)
_rng = np.random.default_rng(11)
NOISE, X = _rng.normal(size=(2, *SHAPE))
NOISE[1, 2:5] = np.nan
SEEN = ~np.isnan(NOISE)
GROUP = _rng.permutation(90).reshape(SHAPE) % 15
EFFECTS = _rng.normal(size=15)


def prior_variance(mean, data):
    """The centre of the default prior of the field's variance."""
    with pm.Model() as model:
        cb.GaussianField("y", cb.Cepstral(0), mean(), observed=data)
    *_, centre, _ = model["y_theta"].owner.inputs
    return float(np.exp(centre.eval(mode="FAST_COMPILE")).item())


def left_by(*columns):
    design = np.column_stack([np.ones(SEEN.sum()), *(column[SEEN] for column in columns)])
    design = design.reshape(SEEN.sum(), -1)
    residual = NOISE[SEEN] - design @ np.linalg.lstsq(design, NOISE[SEEN])[0]
    return residual @ residual / (SEEN.sum() - np.linalg.matrix_rank(design) + 1)


def non_centred():
    return (pm.HalfNormal("sd") * pm.Normal("z", shape=15))[GROUP]


def other_response():
    return pm.Normal("b") * pm.Normal("x", pm.Normal("centre"), observed=X)


MEANS = {
    "a known offset": (lambda: 1e4 * X, 1e4 * X, []),
    "a slope": (lambda: pm.Normal("a") + pm.Normal("b") * pm.Data("x", X), 1e4 * X + 1e6, [X]),
    "tiny units": (lambda: pm.Normal("b", 0, 1e14) * (1e-11 * X), 1e3 * X, [X]),
    "a flat prior": (lambda: pm.Flat("b") * X, -1e5 * X, [X]),
    "a product": (lambda: pm.Normal("a") * pm.Normal("b") * X, 300 * X, [X]),
    "groups": (non_centred, 1e3 * EFFECTS[GROUP], [np.eye(15)[GROUP]]),
    "another response": (other_response, 1e3 * X, [X]),
    "a gap's covariate": (lambda: pm.Normal("b") * np.where(SEEN, X, np.nan), 1e3 * X, [X]),
    "an effect in each cell": (
        lambda: pm.Normal("b") * X + pm.Normal("u", shape=SHAPE),
        1e3 * X,
        [X],
    ),
    "a constant": (lambda: pm.Normal("a"), 50.0, []),
}


@pytest.mark.parametrize("name", MEANS)
def test_the_prior_is_centred_on_what_the_mean_leaves(name):
    mean, truth, columns = MEANS[name]
    assert prior_variance(mean, truth + NOISE) == pytest.approx(left_by(*columns), rel=1e-4)


def test_a_curved_mean_is_fitted_too():
    def curve(x, level, height, rate):
        return level + height * np.exp(-rate * x)

    data = curve(abs(X), 0, 800, 2.5) + NOISE
    best, _ = optimize.curve_fit(curve, abs(X)[SEEN], data[SEEN], [0, 800, 2.5])
    expected = np.nansum((data - curve(abs(X), *best)) ** 2) / (SEEN.sum() - 2)
    found = prior_variance(lambda: pm.Normal("h") * pt.exp(-pm.LogNormal("r") * abs(X)), data)
    assert found == pytest.approx(expected, rel=2e-3)


TIME = _rng.uniform(0, 10, SHAPE)
CURVES = {
    "logistic": (
        lambda: pm.HalfNormal("h", 99) * pt.sigmoid(pm.Normal("k") * (TIME - pm.Normal("t", 0, 5))),
        200 / (1 + np.exp(6 - TIME)),
    ),
    "wave": (
        lambda: pm.Normal("h", 0, 99) * pt.sin(pm.Uniform("w", 0, 4) * TIME + pm.Normal("phase")),
        200 * np.sin(1.1 * TIME - 0.4),
    ),
    "step": (
        lambda: pm.Normal("h", 0, 99) * (pm.DiscreteUniform("t", 1, 9) < TIME),
        200 * (TIME > 3),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVES)
def test_a_mean_with_false_minima_is_fitted_from_prior_draws(name):
    mean, truth = CURVES[name]
    assert prior_variance(mean, truth + NOISE) == pytest.approx(np.nanvar(NOISE), rel=0.1)


@pytest.mark.slow
def test_a_scale_that_the_fit_contradicts_is_named():
    with pm.Model() as model:
        data = pytensor.shared(1e3 * NOISE)
        cb.GaussianField("y", cb.Cepstral(0), pm.Normal("level"), observed=data)
    data.set_value(NOISE)
    with pytest.warns(UserWarning, match="default priors of y's spectrum were scaled"):
        idata = cb.sample(model, 50, chains=1, random_seed=1, compute_convergence_checks=False)
    assert idata.attrs["prior_variance_y"] == pytest.approx(1e6 * np.nanvar(NOISE))


def test_each_replicate_may_have_a_level_of_its_own():
    data = NOISE + np.array([0.0, 500.0])[:, None, None]
    found = prior_variance(lambda: pm.Normal("level", shape=(2, 1, 1)), data)
    assert found == pytest.approx(np.nanvar(NOISE) * 174 / 173)


@pytest.mark.parametrize("mean", [lambda: pm.Normal("b") * X, lambda: pm.Normal.dist(X)])
def test_a_mean_that_fits_exactly_or_is_random_leaves_the_datas_own_variance(mean):
    assert prior_variance(mean, 3 * X) == pytest.approx(np.var(3 * X))


@pytest.mark.slow
def test_the_scale_of_a_field_that_is_observed_later_is_verified():
    with pm.Model() as model:
        cb.GaussianField("y", cb.Cepstral(0), pm.Normal("level"), shape=SHAPE)
    observed = pm.observe(model, {"y": 1e3 * X})
    with pytest.warns(UserWarning, match="scaled to a variance of 1, but"):
        cb.sample(observed, 50, chains=1, random_seed=1, compute_convergence_checks=False)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(("unit", "noise"), [(1, 500.0), (1000, 500.0), (1, 0.5)])
def test_a_latent_field_in_large_units_is_noticed(unit, noise):
    with pm.Model() as model:
        field = cb.LatentField("f", cb.Cepstral(0), shape=(3, 4), padding=1)
        pm.Normal("y", unit * field[1:], noise, observed=np.zeros((2, 4)))
    white = np.random.default_rng(0).normal(size=(1, 5, 4, 5))
    idata = az.from_dict({"posterior": {"f_theta": np.zeros((1, 5, 1)), "f_white": white}})
    message = r"f's spectrum .* noise of variance 2.5e\+05"
    with pytest.warns(UserWarning, match=message) if noise > 10 * unit else nullcontext():
        assert verify_default_scales(model, idata) == {"prior_variance_f": 1.0}
