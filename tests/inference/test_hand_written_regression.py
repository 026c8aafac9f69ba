"""Which hand-written means are integrated out, and that this leaves PyMC's own posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference as ref
from densities import as_written
from scipy import special

import cepstral_bayes as cb
from cepstral_bayes.inference.density import TargetDensity, at_point, closed_form
from cepstral_bayes.inference.likelihoods import exact_likelihoods
from cepstral_bayes.inference.methods.exact import ExactMethod
from cepstral_bayes.inference.targets.hand_written import HandWrittenTarget

pytestmark = pytest.mark.usefixtures("uncompiled")
SHAPE = (5, 6)
_rng = np.random.default_rng(3)
Y, X = _rng.normal(size=(2, *SHAPE))
Y[1, 2] = Y[4, 0] = np.nan
GEN = _rng.permutation(30).reshape(SHAPE) % 7
DESIGN = _rng.normal(size=(30, 3))


def sd():
    return pm.HalfNormal("sd", 1)


def with_potential():
    level = pm.Normal("level")
    pm.Potential("pull", -(level**2))
    return level


def with_other_data():
    level = pm.Normal("level")
    pm.Normal("assay", level, 1, observed=[0.3])
    return level


def with_sampled_child():
    level = pm.Normal("level")
    pm.StudentT("next", mu=level, nu=4)
    return level


def with_normal_child():
    level = pm.Normal("level", 1, 2)
    pm.Normal("next", level, sd())
    return level


def with_two_scales():
    z = pm.Normal("z", shape=7)
    return sd() * z[GEN] + z[GEN[::-1]]


INTEGRATED = {
    "none": lambda: 0.5,
    "slope": lambda: pm.Normal("a", 1, 2) - pm.Normal("b", 0.5, 3) * X / 2,
    "matrix": lambda: pt.dot(DESIGN, pm.Normal("b", 0, [1, 2, 3])).reshape(SHAPE),
    "matmul": lambda: (pm.Data("x", DESIGN) @ pm.Normal("b", shape=3)).reshape(SHAPE),
    "centred": lambda: pm.Normal("u", pm.Normal("a", 1, 2), sd(), shape=7)[GEN],
    "non-centred": lambda: pm.Deterministic("u", sd() * pm.Normal("z", shape=7))[GEN] + X,
    "log sd": lambda: pm.Normal("u", 0, pt.exp(pm.Normal("log_sd")), shape=7)[GEN],
    "precision": lambda: pm.Normal("z", shape=7)[GEN] / pt.sqrt(pm.Gamma("tau", 2, 1)),
    "walk": lambda: pt.cumsum(pm.Normal("steps", 0, sd(), shape=6)),
    "reference level": lambda: pt.concatenate([[0.0], pm.Normal("u", shape=6)])[GEN],
    "switch on data": lambda: pt.switch(X > 0, pm.Normal("a"), -pm.Normal("b")),
    "missing in gaps": lambda: pm.Normal("b") * np.where(np.isnan(Y), np.nan, X),
    "normal child": with_normal_child,
}
ONLY_LINEAR = {
    "heavy tails": lambda: pm.StudentT("a", nu=3) + pm.Normal("b") * X,
    "positive": lambda: pm.HalfNormal("b") * X,
    "ordered": lambda: pm.Normal(
        "u", shape=7, transform=pm.distributions.transforms.ordered, initval=np.arange(7.0)
    )[GEN],
    "sd for each": lambda: pm.Normal("u", 0, pm.HalfNormal("sds", 1, shape=7))[GEN],
    "scaled offset": lambda: sd() * pm.Normal("z", 1, 1, shape=7)[GEN],
    "far from its prior": lambda: pm.Normal("a", -1e7, 1e8),
    "potential": with_potential,
    "other data": with_other_data,
    "sampled child": with_sampled_child,
}
NOT_LINEAR = {
    "curve": lambda: pm.Normal("a") * pt.exp(-pm.Normal("rate") * X),
    "kink far away": lambda: pt.maximum(pm.Normal("a"), -50.0),
    "step far away": lambda: (a := pm.Normal("a")) + pt.switch(a > 50, 1.0, 0.0),
    "rounded": lambda: pt.round(pm.Normal("a", 0, 5)) + pm.Normal("b") * X,
    "square": lambda: (a := pm.Normal("a")) * a,
    "change point": lambda: pt.switch(pm.Uniform("at", 10, 20) < X, pm.Normal("a"), 0.0),
    "two scales": with_two_scales,
}


def model_of(mean, data=Y, **options):
    with pm.Model() as model:
        spectrum = cb.AR1((0.5, 0.2)) * cb.Cepstral(0, pm.Normal("theta", 0, 1, shape=1))
        cb.GaussianField("y", spectrum, mu=mean(), observed=data, **options)
    return model


def assert_integrates(model, rng):
    """The whole density is quadratic in the coefficients, so Laplace's integral of it is exact."""
    target, whole = HandWrittenTarget(model), as_written(model)
    assert target.collapsed
    density = ExactMethod(target).density()
    sampled = whole.layout.places(density.layout.variables.__contains__)
    integrated = np.setdiff1d(np.arange(whole.size), sampled)
    for point in rng.normal(0, 0.5, (2, density.size)):
        at = np.zeros(whole.size)
        at[sampled] = point
        centre = whole.function(at)
        steps = np.eye(whole.size)[integrated]
        changes = [centre.gradient - whole.function(at + step).gradient for step in steps]
        precision = np.reshape(changes, steps.shape)[:, integrated]
        mode = np.linalg.solve(precision, centre.gradient[integrated])
        expected = centre.value + 0.5 * (
            mode @ precision @ mode - np.linalg.slogdet(precision / (2 * np.pi)).logabsdet
        )
        evaluation = density.function(point)
        assert evaluation.value == pytest.approx(expected, abs=1e-8)
        values = density.unpack(density.record(evaluation, rng, np.zeros(len(integrated))))
        np.testing.assert_allclose(values["deviations"] / values["scales"], mode, atol=1e-8)


@pytest.mark.parametrize("name", INTEGRATED)
def test_normal_coefficients_are_integrated_out_exactly(name, rng):
    assert_integrates(model_of(INTEGRATED[name]), rng)


def test_replicates_a_known_scale_and_a_second_field_are_integrated_too(rng):
    data = np.array([Y, np.full(SHAPE, np.nan), Y[::-1] + 1])
    model = model_of(lambda: pm.Normal("u", 0, sd(), shape=(3, 1, 1)), data, scale=np.exp(X))
    with model:
        cb.GaussianField("z", cb.Cepstral((0, 1)), mu=model["u"][0], observed=X.T)
    assert_integrates(model, rng)


@pytest.mark.parametrize("name", ONLY_LINEAR)
def test_other_linear_means_are_sampled_and_have_the_same_density_from_their_fields(name, rng):
    model = model_of(ONLY_LINEAR[name])
    target, whole = HandWrittenTarget(model), as_written(model)
    assert target.is_linear and not target.collapsed
    likelihood = closed_form(target, exact_likelihoods(target, "auto"))
    density = TargetDensity(target, at_point(target, likelihood))
    point = whole.start() + rng.normal(0, 0.3, whole.size)
    assert density.function(point).value == pytest.approx(whole.function(point).value, rel=1e-9)


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_no_other_mean_is_taken_for_a_regression(name):
    target = HandWrittenTarget(model_of(NOT_LINEAR[name]))
    assert not target.collapsed and not target.is_linear


def test_a_variable_that_the_covariance_uses_is_not_integrated_out():
    with pm.Model() as model:
        level = pm.Normal("level")
        cb.GaussianField("y", cb.Nugget(pt.exp(level)), mu=level, observed=Y)
    assert not HandWrittenTarget(model).collapsed


@pytest.mark.parametrize("width", [1e4, 1e7])
def test_vague_priors_on_collinear_columns_give_least_squares(width):
    with pm.Model() as model:
        means = pm.Normal("level", 0, width) + pm.Normal("u", 0, width, shape=7)
        cb.GaussianField("y", cb.Nugget(0.5), mu=pm.Deterministic("means", means)[GEN], observed=Y)
    idata = cb.sample(model, 500, random_seed=1, cores=1)
    assert idata.attrs["integrated_out"] == "level, u"
    by_variety = [Y[(number == GEN) & np.isfinite(Y)] for number in range(7)]
    sds = 0.5 / np.sqrt(list(map(len, by_variety)))
    draws = idata.posterior["means"].values.reshape(-1, 7)
    assert (abs(draws.mean(axis=0) - list(map(np.mean, by_variety))) < 0.1 * sds).all()
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.07)
    # The data say nothing of the level, beyond its sum with each effect.
    assert idata.posterior["level"].std() == pytest.approx(width / np.sqrt(8), rel=0.07)
    assert np.isfinite(idata.sample_stats["lp"]).all()


def test_a_wide_prior_on_a_groups_sd_does_not_stop_the_integration():
    def effects():
        return pm.Normal("u", pm.Normal("level", 0, 100), pm.HalfCauchy("sd", 5), shape=7)[GEN]

    with pm.Model() as model:
        cb.GaussianField("y", cb.Nugget(), mu=effects(), observed=Y / 1e4)
    assert HandWrittenTarget(model).collapsed


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [True, False])
def test_the_draws_of_unreplicated_effects_agree_with_quadrature(surrogate):
    with pm.Model() as model:
        effects = pm.Normal("u", pm.Normal("level", 1, 2), sd(), shape=SHAPE)
        spectrum = cb.AR1((0.8, 0.6)) * cb.Cepstral(0, pm.Normal("theta", 0, 1, shape=1))
        cb.GaussianField("y", spectrum, mu=effects, observed=Y)
    idata = cb.sample(model, surrogate=surrogate, random_seed=1, cores=1)
    assert idata.attrs["integrated_out"] == "level, u"
    seen = np.isfinite(Y).ravel()
    unit = ref.covariance(ref.acf(ref.density({(0, 0): 0.0}, (0.8, 0.6)), SHAPE))[seen][:, seen]
    residual, logs, values = Y.ravel()[seen] - 1, [], []
    for s in np.linspace(0.01, 2.5, 84):
        for theta in np.linspace(-5, 3, 41):
            of_effects = 4 + s**2 * np.eye(seen.sum())
            whole = of_effects + np.exp(theta) * unit
            solved = np.linalg.solve(whole, residual)
            logs.append(-(np.linalg.slogdet(whole)[1] + residual @ solved + s**2 + theta**2) / 2)
            values.append([s, theta, 1 + 4 * solved.sum(), 1 + of_effects[0] @ solved])
    posterior = idata.posterior
    found = [posterior["sd"], posterior["theta"], posterior["level"], posterior["u"][..., 0, 0]]
    for draws, mean in zip(found, special.softmax(logs) @ values, strict=True):
        assert abs(draws.mean() - mean) < 0.12 * draws.std()
