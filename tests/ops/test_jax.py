import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference as ref
from pymc.sampling.jax import get_jaxified_logp

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError


@pytest.fixture
def field(rng):
    values = ref.simulate(ref.density(ref.MILD, (0.5, 0.2)), (9, 7), rng)
    values[2, 3:5] = np.nan
    return values


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectrum", "solver"),
    [
        (cb.AR1() * cb.Cepstral((2, 1)) + cb.Nugget(), "auto"),
        (cb.Matern() * cb.Cepstral(1), "dense"),
        (cb.Cepstral((0, 2)), "whittle"),
    ],
)
def test_jax_agrees_with_the_compiled_kernels_in_value_and_gradient(spectrum, solver, field, rng):
    model = cb.FieldModel("value ~ row", field, spectrum, solver=solver).pymc
    point = {k: v + 0.3 * rng.normal(size=v.shape) for k, v in model.initial_point().items()}
    logp = model.logp()
    kernels = model.compile_fn(
        [logp, *pt.grad(logp, model.value_vars)], inputs=model.value_vars, mode="FAST_COMPILE"
    )
    expected, *slopes = kernels(point)
    value, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(
        [point[v.name] for v in model.value_vars]
    )
    np.testing.assert_allclose(value, expected, rtol=1e-10)
    for ours, theirs in zip(gradient, slopes, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
def test_pytensors_own_gradient_runs_in_jax_and_matches_numba(field):
    theta, rho = pt.tensor("theta", shape=(5,)), pt.tensor("rho", shape=(2,))
    spectrum = cb.AR1(rho) * cb.Cepstral(1, theta)
    logp = pm.logp(cb.GaussianField.dist(spectrum, shape=field.shape), field)
    graph, point = [logp, *pt.grad(logp, [theta, rho])], (list(ref.MILD.values()), [0.0, -0.6])
    by_jax, by_numba = (pytensor.function([theta, rho], graph, mode=m) for m in ("JAX", "NUMBA"))
    for ours, theirs in zip(by_jax(*point), by_numba(*point), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    assert by_jax([0.0, 90.0, 0.0, 0.0, 0.0], [0.0, 0.0])[0] == -np.inf


@pytest.mark.slow
def test_numpyro_gives_the_same_posterior(field):
    model = cb.FieldModel("value ~ 1", field, cb.Cepstral(1))
    settings = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
    ours = model.sample(1000, **settings).posterior["theta"]
    idata = model.sample(500, tune=300, nuts_sampler="numpyro", progressbar=False, **settings)
    shift = idata.posterior["theta"].mean(("chain", "draw")) - ours.mean(("chain", "draw"))
    assert (abs(shift) < 0.2 * ours.std(("chain", "draw"))).all()
    assert model.predict(idata, max_draws=20)["mean"].notnull().all()


@pytest.mark.parametrize("solver", ["levinson", "window"])
def test_a_solver_without_a_jax_version_names_one_with(solver, rng):
    model = cb.FieldModel("value ~ 1", rng.normal(size=(40, 40)), cb.Cepstral(1), solver=solver)
    with pytest.raises(InputError, match=f'{solver} solver has no JAX version. Use solver="dense"'):
        model.sample(10, nuts_sampler="numpyro")
