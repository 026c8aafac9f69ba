import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference as ref
import xarray as xr
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.errors import ConvergenceWarning, DataWarning, InputError
from cepstral_bayes.inference.results import diagnose
from cepstral_bayes.model import method_of, problem_of
from cepstral_bayes.ops.tape import prepared

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
WHEAT = cb.datasets.wheat()
CORNER = WHEAT.query("row <= 9 and col <= 10")


def means(idata, name):
    return idata["posterior"][name].mean(("chain", "draw")).values


@pytest.mark.slow
def test_the_straw_posterior_is_round_the_papers_estimates(trial):
    model = cb.FieldModel("straw ~ row + col", trial("mercer.wheat.uniformity"), cb.Cepstral(2))
    idata = model.sample(random_seed=1)
    found = diagnose(idata)
    assert idata["posterior"].sizes["chain"] == 4
    assert idata["posterior"]["lag"].values.tolist() == [f"{i},{j}" for i, j in ref.STRAW]
    np.testing.assert_allclose(means(idata, "theta"), list(ref.STRAW.values()), atol=0.05)
    np.testing.assert_allclose(means(idata, "beta"), ref.STRAW_BETA, atol=0.05)
    assert found.r_hat < 1.01 and found.ess_bulk > 1000 and found.divergences == 0


@pytest.mark.slow
def test_the_fast_sampler_agrees_with_pymc_on_the_same_model(small_fit):
    model, fast = small_fit
    plain = model.sample(
        400,
        tune=300,
        nuts_sampler="nutpie",
        target_accept=0.9,
        var_names=None,
        discard_tuned_samples=True,
        progressbar=False,
        **QUICK,
    )
    assert "joint_log_likelihood" not in plain["sample_stats"]
    first, second = (
        az.summary(i, ["theta", "rho", "sigma", "prior_scale", "beta"], round_to="none")
        for i in (fast, plain)
    )
    assert (
        abs(first["mean"] - second["mean"]) < 4 * np.hypot(first["mcse_mean"], second["mcse_mean"])
    ).all()
    assert (
        abs(first["sd"] - second["sd"]) < 4 * np.hypot(first["mcse_sd"], second["mcse_sd"])
    ).all()
    assert cb.checks.power_scale(model, plain).notna().all(axis=None)
    new = pm.sample_posterior_predictive(
        fast, model.pymc, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert new["posterior_predictive"]["value"].dims == ("chain", "draw", "row", "col")


def test_the_recorded_likelihood_is_that_of_dense_algebra(small_fit):
    _, idata = small_fit
    draw = idata["posterior"].isel(chain=1, draw=7)
    density = ref.density(
        dict(zip(ref.MILD, draw["theta"].values, strict=True)),
        draw["rho"].values,
        draw["sigma"].item(),
    )
    residual = idata["observed_data"]["value"].values - draw["beta"].values @ [
        np.ones(10),
        np.arange(10),
    ]
    expected = ref.log_density(residual, ref.acf(density, (12, 10), 1024))
    assert idata["sample_stats"]["joint_log_likelihood"][1, 7] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_change_nothing_but_the_units_and_compile_nothing(scale):
    def fit(data, **options):
        return cb.FieldModel("grain ~ row", data, cb.Cepstral(1, **options)).sample(50, **QUICK)

    plain = fit(CORNER)
    compiled = set(prepared._kept)
    scaled = fit(CORNER.assign(grain=CORNER["grain"] * scale))
    np.testing.assert_allclose(means(scaled, "beta") / scale, means(plain, "beta"), rtol=1e-3)
    np.testing.assert_allclose(
        means(scaled, "theta") - [2 * np.log(scale), 0, 0, 0, 0], means(plain, "theta"), atol=1e-3
    )
    model = cb.FieldModel(
        "grain ~ row",
        CORNER,
        cb.Cepstral(1),
        priors={"theta": cb.Prior("Normal", mu=0, sigma=scale)},
    )
    method_of(model).density()
    assert set(prepared._kept) == compiled


def test_results_do_not_depend_on_the_number_of_cores():
    model = cb.FieldModel("grain ~ row", CORNER, cb.Cepstral(1))
    xr.testing.assert_equal(*(model.sample(30, cores=n, **QUICK)["posterior"] for n in (1, 2)))


def test_short_chains_are_warned_of_plainly():
    with pytest.warns(ConvergenceWarning, match="ESS is .* take more draws"):
        idata = cb.FieldModel("grain ~ row", CORNER, cb.Cepstral(1)).sample(15, random_seed=1)
    assert not idata.attrs["converged"]


def test_a_fixed_spectrum_gives_the_conjugate_posterior():
    prior = cb.Prior("Normal", mu=[3, 0], sigma=[0.2, 1])
    model = cb.FieldModel("grain ~ row", CORNER, cb.Cepstral(1, ref.MILD), priors={"beta": prior})
    draws = model.sample(2000, **QUICK)["posterior"]["beta"].values.reshape(-1, 2)
    design = np.column_stack([np.ones(90), CORNER["row"]])
    weighted = np.linalg.solve(ref.covariance(ref.acf(ref.density(ref.MILD), (9, 10))), design).T
    covariance = np.linalg.inv(weighted @ design + np.diag([25, 1]))
    mean = covariance @ (weighted @ CORNER["grain"] + [75, 0])
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(np.diag(covariance))).max() < 0.06
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.1)


def test_any_prior_can_replace_a_coefficients():
    priors = {"row": cb.Prior("HalfNormal", sigma=0.001), "theta": {(1, 0): 0.2}}
    idata = cb.FieldModel("grain ~ row", CORNER, cb.Cepstral(1), priors=priors).sample(300, **QUICK)
    slopes = idata["posterior"]["beta"].sel(term="row")
    assert slopes.min() > 0 and slopes.mean() == pytest.approx(
        stats.halfnorm(scale=0.001).mean(), rel=0.2
    )


@pytest.mark.slow
def test_laplace_agrees_with_nuts_and_reports_its_k():
    model = cb.FieldModel("grain ~ row", CORNER, cb.Cepstral(1))
    quick, full = model.laplace(random_seed=1), model.sample(**QUICK)
    assert quick.attrs["pareto_k"] < 0.7 and set(quick.children) == set(full.children)
    first, second = (az.summary(i, kind="stats", round_to="none") for i in (quick, full))
    assert (abs(first["mean"] - second["mean"]) < 0.12 * second["sd"]).all()
    np.testing.assert_allclose(first["sd"], second["sd"], rtol=0.1)


@pytest.mark.slow
def test_the_whittle_option_measures_its_error():
    exact, whittle = (
        cb.FieldModel("grain ~ 1", WHEAT, cb.Cepstral(1), solver=s).laplace(250, random_seed=1)
        for s in ("auto", "whittle")
    )
    moved = (
        np.abs(means(exact, "theta") - means(whittle, "theta"))
        / exact["posterior"]["theta"].std(("chain", "draw")).values
    )
    assert (
        whittle.attrs["solver"] == "whittle"
        and 0.05 < moved.max() < whittle.attrs["solver_error"] + 0.15
    )


def test_tables_arrays_and_xarray_objects_are_the_same_data(rng):
    grid = CORNER.pivot(index="row", columns="col", values="grain").to_numpy(copy=True)
    grid[4], grid[0, :3] = np.nan, np.nan
    raster = xr.DataArray(
        grid, {"lat": 52 - np.arange(9) / 120, "lon": 0.3 + np.arange(10) * 2.5}, name="yield"
    )
    table = raster.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0).round(5)
    models = [
        cb.FieldModel("value ~ 1", grid),
        cb.FieldModel("yield ~ 1", raster.T),
        cb.FieldModel("yield ~ 1", table.assign(lat=-table["lat"])),
    ]
    for model in models:
        np.testing.assert_array_equal(problem_of(model).sites[0].response, grid)
    np.testing.assert_allclose(models[1]._problem.sites[0].grid.rows, raster["lat"])


def test_a_missing_covariate_makes_a_counted_gap():
    data = CORNER.assign(x=np.r_[np.nan, np.nan, np.arange(88.0) % 7])
    with pytest.warns(DataWarning, match="2 records have a missing covariate"):
        assert "2 gaps" in repr(cb.FieldModel("grain ~ x", data))


def changed(column, value, at=11):
    values = CORNER[column].astype(object).to_numpy(copy=True)
    values[at] = value
    return CORNER.assign(**{column: values}).infer_objects()


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("grain ~ 1", pd.concat([CORNER, CORNER.iloc[[11]]]), {}, r"Duplicate cells.*row 2, col 2"),
        ("grain ~ 1", changed("grain", "lost"), {}, r"not numeric.*lost.*row 2, col 2"),
        ("grain ~ 1", changed("grain", np.inf), {}, r"infinite.*row 2, col 2"),
        ("grain ~ 1", CORNER.assign(grain=2.0), {}, "constant"),
        ("grain ~ 1", CORNER.assign(grain=np.nan), {}, "no observed value"),
        ("grian ~ 1", CORNER, {}, "Unknown column 'grian'. Did you mean 'grain'"),
        ("grain ~ row + I(2 * row)", CORNER, {}, r"Collinear.*row, I\(2 \* row\)"),
        ("grain ~ 1", CORNER, {"spectrum": cb.Cepstral(9)}, "too large for a grid of 9 rows"),
        ("grain ~ 1", changed("row", 2.4), {}, "'row' is not evenly spaced.*2.4"),
        ("grain ~ 1", changed("row", 20_000_000), {}, "record 26 .row 20000000"),
        ("grain ~ 1", changed("col", np.nan), {}, "'col' is missing"),
        ("grain ~ 1", CORNER.rename(columns={"row": "a"}), {}, "row= and col="),
        ("grain", CORNER, {}, "A formula is"),
        ("grain ~ I(__import__('os').getpid())", CORNER, {}, "may not contain"),
        ("grain ~ I(row.to_csv('x'))", CORNER, {}, "may not contain"),
        ("grain ~ 1", CORNER, {"priors": {"rh": 1}}, "priors names"),
        ("grain ~ 1", CORNER, {"family": "poisson"}, "whole number"),
        ("grain ~ 1", CORNER, {"solver": "window"}, "needs at least"),
        ("value ~ 1", np.ones(4), {}, "two dimensions"),
        ("value ~ 1", np.broadcast_to(1.0, (9000, 9000)), {}, "limit.*GB.*streamed"),
    ],
)
def test_bad_input_names_the_cause(formula, data, options, message):
    with pytest.raises(InputError, match=message):
        cb.FieldModel(formula, data, **options)
