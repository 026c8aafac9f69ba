import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

PLAIN = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
SPECTRUM = cb.AR1((0.6, 0.3)) * cb.Cepstral(1, ref.MILD) + cb.Nugget(0.4)
DENSITY = ref.density(ref.MILD, (0.6, 0.3), 0.4)


def test_the_straw_log_likelihood_is_the_published_one(trial):
    straw = trial("mercer.wheat.uniformity").pivot(index="row", columns="col", values="straw")
    mu = (
        ref.STRAW_BETA[0]
        + ref.STRAW_BETA[1] * straw.index.values[:, None]
        + ref.STRAW_BETA[2] * straw.columns.values
    )
    field = cb.GaussianField.dist(cb.Cepstral(2, ref.STRAW), mu=mu)
    assert pm.logp(field, straw.values).eval() == pytest.approx(-496.4163048, abs=1e-6)


@pytest.mark.parametrize("solver", ["dense", "levinson"])
def test_replicates_with_their_own_gaps_and_gradients(solver, rng):
    data = rng.standard_normal((2, 3, 4, 5))
    data[0, 1, 2], data[1, :, 0, 0] = np.nan, np.nan
    x = pt.tensor(shape=(6,))
    field = cb.GaussianField.dist(
        cb.Cepstral(1, x[:5]), mu=x[5] * np.arange(5), shape=data.shape, solver=solver
    )
    logp = pm.logp(field, data)
    both = pytensor.function([x], [logp, pt.grad(logp.sum(), x)], mode="FAST_COMPILE")
    point, direction = np.r_[list(ref.MILD.values()), 0.3], rng.standard_normal(6)
    acf = ref.acf(ref.density(ref.MILD), (4, 5))
    expected = [[ref.log_density(y - 0.3 * np.arange(5), acf) for y in part] for part in data]
    np.testing.assert_allclose(both(point)[0], expected, rtol=1e-10)
    assert both(point)[1] @ direction == pytest.approx(
        ref.slope(lambda p: both(p)[0].sum(), point, direction), rel=1e-6
    )
    for wild in (800.0, 200.0, np.nan):
        assert (both(np.full(6, wild))[0] == -np.inf).all()


def test_the_iterative_solver_matches_levinson(rng):
    x, data = pt.tensor(shape=(6,)), rng.standard_normal((30, 34))
    found = []
    for solver in ("levinson", "iterative"):
        logp = pm.logp(
            cb.GaussianField.dist(cb.Cepstral(1, x[:5]), mu=x[5], shape=data.shape, solver=solver),
            data,
        )
        found.append(
            np.hstack(
                pytensor.function([x], [logp, pt.grad(logp, x)], mode="FAST_COMPILE")(
                    [*ref.MILD.values(), 0.1]
                )
            )
        )
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_whittle_is_the_debiased_likelihood(rng):
    data = rng.standard_normal((4, 6))
    waves = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in data.shape))
    variances = np.diag(waves @ ref.covariance(ref.acf(DENSITY, data.shape)) @ waves.conj().T).real
    expected = -0.5 * np.sum(
        np.log(2 * np.pi * variances) + np.abs(waves @ data.ravel()) ** 2 / variances
    )
    field = cb.GaussianField.dist(SPECTRUM, shape=data.shape, solver="whittle")
    assert ref.evaluate(pm.logp(field, data)) == pytest.approx(expected, rel=1e-10)


def test_draws_follow_the_density_mean_included():
    mu = np.arange(12.0).reshape(3, 4)
    draws = pm.draw(cb.GaussianField.dist(SPECTRUM, mu=mu, shape=(20_000, 3, 4)), random_seed=1)
    root = np.linalg.cholesky(ref.covariance(ref.acf(DENSITY, (3, 4))))
    white = np.linalg.solve(root, (draws - mu).reshape(-1, 12).T)
    assert np.abs(white.mean(axis=1)).max() < 0.035
    assert np.abs(np.cov(white) - np.eye(12)).max() < 0.05


def test_a_wide_grid_is_drawn_by_fft():
    draw = (
        pm.draw(
            cb.GaussianField.dist(cb.AR1((0.5, 0.0)), mu=3.0, shape=(300, 200)),
            random_seed=1,
            mode="FAST_COMPILE",
        )
        - 3
    )
    assert [
        draw.var(),
        np.mean(draw[1:] * draw[:-1]),
        np.mean(draw[:, 1:] * draw[:, :-1]),
    ] == pytest.approx([1, 0.5, 0], abs=0.03)


def test_a_free_field_has_dims_and_a_support_point():
    with pm.Model(coords={"year": [1, 2], "r": range(3), "c": range(4)}) as model:
        cb.GaussianField("f", SPECTRUM, mu=np.arange(4.0), dims=("year", "r", "c"))
        prior = pm.sample_prior_predictive(3, random_seed=1, **PLAIN)
    assert prior["prior"]["f"].dims == ("chain", "draw", "year", "r", "c")
    np.testing.assert_array_equal(
        model.initial_point()["f"], np.broadcast_to(np.arange(4.0), (2, 3, 4))
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_the_pymc_workflow_with_gaps_and_new_data(sampler, rng):
    follow_the_pymc_workflow(sampler, rng)


@pytest.mark.usefixtures("uncompiled")
def test_the_pymc_workflow_needs_no_compiled_graph(rng):
    follow_the_pymc_workflow("pymc", rng)


def follow_the_pymc_workflow(sampler, rng):
    data = 5 + ref.simulate(ref.density({(0, 1): 0.5}), (1, 150), rng)
    data[0, 40:43] = np.nan
    with pm.Model() as model, warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode.*")
        shift = pm.Data("shift", 0.0)
        cb.GaussianField(
            "y", cb.Cepstral((0, 1)), mu=pm.Normal("level", 5, 3) + shift, observed=data
        )
        idata = pm.sample(
            200,
            tune=200,
            chains=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        pm.set_data({"shift": 100.0})
        new = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False, **PLAIN)
    assert [rv.name for rv in model.free_RVs] == ["level", "y_theta"]
    np.testing.assert_allclose(
        idata["posterior"]["y_theta"].mean(("chain", "draw")), [0, 0.5], atol=0.3
    )
    assert new["posterior_predictive"]["y"].mean() == pytest.approx(105, abs=0.5)


def test_set_data_can_change_the_grid(rng):
    with pm.Model() as model:
        data = pm.Data("data", rng.standard_normal((3, 4)))
        cb.GaussianField("y", SPECTRUM, observed=data, shape=data.shape)
        logp = model.compile_fn(model.logp(), inputs=[], mode="FAST_COMPILE")
        pm.set_data({"data": (new := rng.standard_normal((6, 2)))})
    assert logp({}) == pytest.approx(ref.log_density(new, ref.acf(DENSITY, (6, 2))))


def test_the_latent_field_has_the_spectrums_covariance():
    with pm.Model() as model:
        field = cb.LatentField("f", SPECTRUM, shape=(3, 4), padding=(40, 20))
    (white,) = model.free_RVs
    linear = pytensor.function([white], field, mode="FAST_COMPILE")
    responses = np.array([linear(unit.reshape(43, 24)).ravel() for unit in np.eye(43 * 24)])
    np.testing.assert_allclose(
        responses.T @ responses, ref.covariance(ref.acf(DENSITY, (3, 4))), atol=1e-7
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": np.ones(5)}, "1 x N"),
        ({"observed": np.array([[1, np.inf]])}, r"infinite at \[\[0, 1\]\]"),
        ({"observed": np.full((2, 2), np.nan)}, "no observed cell"),
        ({"shape": (3, 4), "mu": np.ones(3)}, "does not fit"),
        ({"shape": (3, 4), "solver": "fast"}, "solver must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pm.Model(), pytest.raises(InputError, match=message):
        cb.GaussianField("y", SPECTRUM, **arguments)
