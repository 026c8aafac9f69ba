"""A tape that is wrong must be found out, and PyTensor's own answer given in its place."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from densities import as_written
from pytensor.compile.mode import Mode
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.jit import tape
from cepstral_bayes.ops.tape import recording
from cepstral_bayes.ops.tape.function import Differentiated, Function

NOISE = np.random.default_rng(3).normal(size=(4, 5))
SHORT = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
DIFFERS = "differs from PyTensor's own"


@pytest.fixture
def wrong_tanh(monkeypatch):
    monkeypatch.setitem(recording._DIRECT, ps.Tanh, tape.SIN)


@pytest.mark.usefixtures("wrong_tanh")
def test_a_wrong_instruction_gives_pytensors_values_and_a_warning():
    x = pt.tensor(shape=(2,))
    point = np.array([0.5, 2.0])
    with pytest.warns(UserWarning, match=DIFFERS):
        np.testing.assert_allclose(Function(x, pt.tanh(x))(point), np.tanh(point))
    with pytest.warns(UserWarning, match=DIFFERS):
        evaluation = Differentiated(x, pt.tanh(x).sum())(point)
    np.testing.assert_allclose(evaluation.gradient, 1 - np.tanh(point) ** 2)


def test_a_wrong_gradient_is_found_although_the_value_is_right(monkeypatch):
    monkeypatch.setitem(recording._DIRECT, ps.Cos, tape.TANH)
    x = pt.tensor(shape=(1,))
    with pytest.warns(UserWarning, match=DIFFERS):
        assert Differentiated(x, pt.sin(x).sum())(np.ones(1)).gradient == pytest.approx(np.cos(1))


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_a_fit_on_a_tape_that_is_wrong_only_in_a_tail_has_the_right_posterior(monkeypatch, cores):
    monkeypatch.setitem(recording._DIRECT, ps.Abs, tape.SIGN)
    with pm.Model() as model:
        cb.GaussianField("y", cb.Nugget(1.0), mu=pm.Normal("level"), observed=NOISE)
        z = pm.Normal("z")
        pm.Potential("steeper", pt.switch(z > 1, -9 * abs(z - 1), 0.0))
    with pytest.warns(UserWarning, match=DIFFERS):
        draws = cb.sample(model, 600, tune=100, cores=cores, **SHORT)["posterior"]["z"].values
    grid = np.linspace(-6, 6, 12_001)
    density = stats.norm.pdf(grid) * np.exp(-9 * np.maximum(grid - 1, 0))
    # The wrong tape puts no draw there, and PyTensor puts 2.7%.
    assert (draws > 1).mean() == pytest.approx(density[grid > 1].sum() / density.sum(), abs=0.015)


# All the rewrites of PyMC's usual mode that change a result, with nothing to compile.
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")
DATA = np.array([0.3, 1.1, 2.5])
# Each is an observed variable, from a location and a scale.
LIKELIHOODS = {
    "truncated normal": lambda m, s: pm.TruncatedNormal(
        "v", m, s, lower=0, upper=90, observed=DATA
    ),
    "truncated below": lambda m, s: pm.TruncatedNormal("v", m, s, lower=0, observed=DATA),
    "censored normal": lambda m, s: pm.Censored("v", pm.Normal.dist(m, s), 0.3, 2.5, observed=DATA),
    "censored logistic": lambda m, s: pm.Censored(
        "v", pm.Logistic.dist(m, s), 0.3, 2.5, observed=DATA
    ),
    "mixture": lambda m, s: pm.NormalMixture("v", [0.5, 0.5], [m, -m], s, observed=DATA),
    "skew normal": lambda m, s: pm.SkewNormal("v", mu=m, sigma=s, alpha=4, observed=DATA),
    "ex-Gaussian": lambda m, s: pm.ExGaussian("v", mu=m, sigma=s, nu=1.0, observed=DATA),
    "Gumbel": lambda m, s: pm.Gumbel("v", m, s, observed=DATA),
    "Weibull": lambda m, s: pm.Weibull("v", s, pt.exp(m), observed=DATA),
    "logit": lambda m, s: pm.Bernoulli("v", logit_p=m * s * DATA, observed=[0, 1, 1]),
    "probit": lambda m, s: pm.Bernoulli("v", pm.math.invprobit(m * s * DATA), observed=[0, 1, 1]),
    "softmax": lambda m, s: pm.Categorical("v", logit_p=m * s * DATA, observed=[0, 2]),
    "ordered": lambda m, s: pm.OrderedLogistic("v", m, pt.stack([-s, s]), observed=[0, 1, 2]),
    "ordered probit": lambda m, s: pm.OrderedProbit("v", m, pt.stack([-s, s]), observed=[0, 1, 2]),
    "negative binomial": lambda m, s: pm.NegativeBinomial("v", pt.exp(m), s, observed=[0, 7]),
    "inflated": lambda m, s: pm.ZeroInflatedPoisson("v", pt.sigmoid(m), s, observed=[0, 7]),
    "hurdle": lambda m, s: pm.HurdleGamma("v", pt.sigmoid(m), s, 1.0, observed=[0.0, 2.0]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This model's density or its gradient overflowed")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_gradient_is_finite_and_right_wherever_pymcs_is(name):
    with pm.Model() as model:
        LIKELIHOODS[name](pm.Flat("m"), pt.exp(pm.Flat("log_s")))
    outputs = [model.logp(), model.dlogp()]
    by_pymc = model.compile_fn(outputs, mode=REWRITTEN)
    points = [(m, log_s) for m in (0.5, -8, 12, -45, 60) for log_s in (0, -1.5, 1, 3)]
    compared = 0
    density = as_written(model).function
    for point in points:
        with np.errstate(all="ignore"):
            value, gradient = by_pymc(
                {"m": np.array(point[0] * 1.0), "log_s": np.array(point[1] * 1.0)}
            )
        if np.isfinite([value, *gradient]).all():
            # A twin each time, so that no point is negligible beside an earlier one.
            found = density.with_data({})(np.array(point, float))
            np.testing.assert_allclose(found.value, value, rtol=1e-6, err_msg=str(point))
            np.testing.assert_allclose(
                found.gradient, gradient, rtol=1e-4, atol=1e-6, err_msg=str(point)
            )
            compared += 1
    assert compared >= 4
