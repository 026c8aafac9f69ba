import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import ApproximationWarning, DataWarning, InputError
from cepstral_bayes.inference.methods.exact import ExactMethod
from cepstral_bayes.model import problem_of
from cepstral_bayes.regression.families import Conditions

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
KNOWN = cb.AR1((0.6, 0.3)) * cb.Cepstral(1, ref.MILD) + cb.Nugget(0.4)
DENSITY = ref.density(ref.MILD, (0.6, 0.3), 0.4)


def table_of(**grids):
    rows, cols = np.indices(next(iter(grids.values())).shape).reshape(2, -1)
    return pd.DataFrame(
        {"row": rows, "col": cols, **{name: grid.ravel() for name, grid in grids.items()}}
    )


def test_prediction_and_signal_are_those_of_dense_kriging(rng):
    field = ref.simulate(DENSITY, (6, 7), rng)
    field[2, 2:5] = np.nan
    model = cb.FieldModel("value ~ 0", field, KNOWN)
    found = model.predict(model.sample(10, **QUICK), extend=(1, 2), prob=0.8, conditional_draws=600)
    wide = np.pad(field, [(1, 1), (2, 2)], constant_values=np.nan)
    seen, matrix = np.isfinite(wide), ref.covariance(ref.acf(DENSITY, wide.shape))
    mean, covariance = ref.conditional(wide, matrix)
    sd = np.sqrt(np.diag(covariance))
    assert found["row"].values.tolist() == list(range(-1, 7))
    np.testing.assert_allclose(found["mean"].values[~seen], mean, atol=1e-8)
    np.testing.assert_allclose(found["sd"].values[~seen], sd, atol=1e-8)
    np.testing.assert_allclose(
        found["upper"].values[~seen], mean + stats.norm.ppf(0.9) * sd, atol=1e-8
    )
    np.testing.assert_allclose(
        found["trend"] + found["signal"] + found["noise"], found["mean"], atol=1e-10
    )
    signal, at = matrix - 0.16 * np.eye(wide.size), seen.ravel()
    weights = np.linalg.solve(matrix[np.ix_(at, at)], signal[at]).T
    np.testing.assert_allclose(found["signal"].values.ravel(), weights @ wide[seen], atol=1e-8)
    np.testing.assert_allclose(
        found["signal_sd"].values.ravel() ** 2, np.diag(signal - weights @ signal[at]), atol=1e-8
    )
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (found["conditional_draws"].values[:, ~seen] - mean).T
    )
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 0.25


def test_parameter_uncertainty_widens_the_intervals(small_fit):
    model, idata = small_fit
    found = model.predict(idata, extend=(0, 1), conditional_draws=800, max_draws=800)
    gaps, draws = found["observed"].isnull().values, found["conditional_draws"]
    np.testing.assert_allclose(
        draws.std("sample").values[gaps], found["sd"].values[gaps], rtol=0.12
    )
    assert ((draws > found["lower"]) & (draws < found["upper"])).values[
        :, gaps
    ].mean() == pytest.approx(0.95, abs=0.015)


def test_a_gap_without_a_covariate_has_a_signal_and_no_response(rng):
    data = table_of(y=ref.simulate(DENSITY, (6, 7), rng), x=rng.standard_normal((6, 7)))
    model = cb.FieldModel("y ~ x", data.drop(index=8), KNOWN)
    idata = model.sample(20, **QUICK)
    cell = model.predict(idata).sel(row=1, col=1)
    assert np.isnan(cell["mean"]) and np.isfinite(cell["signal"])
    assert np.isfinite(model.predict(idata, covariates=data.iloc[[8]])["mean"]).all()
    assert np.isfinite(model.predict(idata, covariates=data)["mean"]).all()
    with pytest.warns(DataWarning, match="'x' another value than the model has in 41 cells"):
        model.predict(idata, covariates=data.assign(x=data["x"] + 1))


def test_buckskin_comes_first(trial):
    data = trial("stroup.nin")
    assert data.groupby("gen")["yield"].mean().rank(ascending=False)["Buckskin"] == 28
    model = cb.FieldModel("yield ~ gen", data, cb.AR1())
    idata = model.laplace(250, random_seed=1)
    table = model.adjusted_means(idata, "gen")
    assert table.index[0] == table["prob_best"].idxmax() == "Buckskin"
    assert table["prob_best"].sum() == pytest.approx(1)
    beta = idata["posterior"]["beta"].sel(term=["gen[T.Buckskin]", "gen[T.Brule]"])
    np.testing.assert_allclose(
        model.contrast(idata, "gen", {"Buckskin": 1, "Brule": -1}),
        beta @ xr.DataArray([1, -1], dims="term"),
    )
    with pytest.raises(InputError, match="no level Bucksin"):
        model.contrast(idata, "gen", {"Bucksin": 1})


def test_hundreds_of_group_levels_are_shrunk_as_dense_algebra_says(rng):
    gen = rng.permutation(np.arange(400) % 200).reshape(20, 20)
    data = table_of(y=ref.simulate(DENSITY, (20, 20), rng) + rng.normal(0, 0.8, 200)[gen], gen=gen)
    model = cb.FieldModel("y ~ 0 + (1|gen)", data, KNOWN, priors={"sd_gen": 0.8})
    table = model.adjusted_means(model.sample(500, **QUICK), "gen").loc[
        [str(i) for i in range(200)]
    ]
    design = np.eye(200)[gen.ravel()]
    weighted = np.linalg.solve(ref.covariance(ref.acf(DENSITY, (20, 20))), design).T
    covariance = np.linalg.inv(weighted @ design + np.eye(200) / 0.64)
    effects = covariance @ weighted @ data["y"]
    means = effects + (data["y"] - design @ effects).mean()  # with the field's average
    assert np.abs((table["mean"] - means) / np.sqrt(np.diag(covariance))).max() < 0.15


@pytest.fixture(scope="module")
def two_sites():
    rng = np.random.default_rng(2)
    parts = [
        table_of(y=level + ref.simulate(ref.density(theta), shape, rng)).assign(farm=name)
        for name, level, theta, shape in [
            ("north", 0, {(1, 0): 0.6}, (12, 9)),
            ("south", 5, {(0, 1): 0.6}, (8, 14)),
        ]
    ]
    model = cb.FieldModel(
        "y ~ farm + (1|farm:row)",
        pd.concat(parts).iloc[1:],
        cb.Cepstral(1, separable=True),
        site="farm",
        shared_spectrum=False,
    )
    return model, model.sample(200, **QUICK)


def test_sites_keep_their_own_shapes_and_spectra(two_sites):
    model, idata = two_sites
    theta = idata["posterior"]["theta"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        theta.sel(site=["north", "south"]), [[0, 0, 0.6], [0, 0.6, 0]], atol=0.35
    )
    found = model.predict(idata, extend=1, max_draws=40)
    assert found["mean"].notnull().sum(("row", "col")).values.tolist() == [14 * 11, 10 * 16]


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.filterwarnings("ignore:The reml estimate is at a boundary")
def test_every_check_works_with_sites(two_sites, tmp_path):
    model, idata = two_sites
    assert cb.checks.loo(model, idata).n_data_points == 219
    assert cb.checks.posterior_predictive(model, idata, replicates=40)["acf"].sizes["site"] == 2
    assert "theta[south, 0,1]" in cb.checks.power_scale(model, idata).index
    assert cb.classical.estimate(model, "reml").theta.dims == ("site", "lag")
    model.save(idata, tmp_path / "fit.nc")
    assert repr(cb.load(tmp_path / "fit.nc")[0]) == repr(model)


LATENT = cb.AR1((0.5, 0.3)) * cb.Cepstral(0)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(3)
    field, x, area = (
        ref.simulate(ref.density({(0, 0): -1}, (0.5, 0.3)), (10, 12), rng),
        rng.standard_normal((10, 12)),
        rng.uniform(1, 4, (10, 12)),
    )
    y = rng.poisson(area * np.exp(1 + 0.5 * x + field)).astype(float)
    y[4, 4:6] = np.nan
    model = cb.FieldModel(
        "y ~ x + offset(log(area))",
        table_of(y=y, x=x, area=area),
        LATENT,
        family="poisson",
        padding=6,
    )
    return model, model.sample(300, tune=300, **QUICK), field


@pytest.mark.slow
def test_counts_recover_the_slope_and_the_field(counts):
    model, idata, field = counts
    slope = idata["posterior"]["beta"].sel(term="x")
    assert abs(slope.mean() - 0.5) < 3 * slope.std() < 0.3
    found = model.predict(idata, extend=1, conditional_draws=2)
    assert np.corrcoef(found["signal"].values[1:-1, 1:-1].ravel(), field.ravel())[0, 1] > 0.75
    assert found["sd"].sel(row=4, col=4) ** 2 > found["mean"].sel(row=4, col=4) > 0
    assert idata.attrs["wrap_correlation"] < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_every_check_works_with_counts(counts):
    model, idata, _ = counts
    cells = cb.checks.loo_cells(model, idata)
    assert stats.kstest(cells["pit"].values[cells["pit"].notnull()], "uniform").pvalue > 0.01
    assert cb.checks.block_cv(model, idata, 2).elpd == pytest.approx(
        float(cells["elpd"].sum()), rel=0.05
    )
    assert cb.checks.posterior_predictive(model, idata, replicates=60)["p_value"].min() > 0.01
    assert (
        cb.checks.prior_predictive(model, replicates=40)["fields"]["replicated_fields"].min() >= 0
    )
    assert cb.checks.power_scale(model, idata).loc["beta[x]", "prior"] < 0.05
    swept = cb.checks.prior_sweep(model, idata, {"wider": {"x": cb.Prior("Normal", mu=0, sigma=5)}})
    assert (
        swept["method"].values.tolist() == ["fitted", "reweighted"]
        and abs(swept["shift"]).max() < 0.1
    )


@pytest.mark.parametrize(
    ("family", "options", "distribution"),
    [
        ("poisson", {}, lambda eta: stats.poisson(np.exp(eta))),
        (
            "negative_binomial",
            {"priors": {"alpha": 3.0}},
            lambda eta: stats.nbinom(3, 3 / (3 + np.exp(eta))),
        ),
        ("bernoulli", {}, lambda eta: stats.bernoulli(special.expit(eta))),
        ("binomial", {"trials": 4}, lambda eta: stats.binom(4, special.expit(eta))),
    ],
)
def test_families_have_scipys_likelihood(family, options, distribution, rng):
    offset = rng.standard_normal((4, 5))
    y = distribution(offset).rvs(random_state=rng)
    model = cb.FieldModel(
        "y ~ 0 + offset(o)", table_of(y=y, o=offset), LATENT, family=family, **options
    )
    logp = model.pymc.compile_fn(
        model.pymc.observedlogp,
        inputs=model.pymc.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    point = {v.name: np.zeros(v.type.shape) for v in model.pymc.value_vars}
    expected = distribution(offset).logpmf(y)
    assert logp(point) == pytest.approx(expected.sum())
    given = Conditions(np.full(y.shape, options.get("trials", 1)), 1.0, {"alpha": 3.0})
    own = problem_of(model).family.log_density(y, offset, given)
    np.testing.assert_allclose(own, expected, atol=1e-12)


@pytest.mark.slow
def test_a_torus_that_stands_in_for_an_exact_fit_is_widened_and_measured(rng, monkeypatch):
    field = ref.simulate(ref.density({(0, 0): 0.0}, (0.97, 0.5)), (40, 8), rng)
    field[:6] = np.nan

    def fitted(rho):
        model = cb.FieldModel("value ~ 1", field, cb.AR1((rho, 0.5)) * cb.Cepstral(0, [0.0]))
        return model, model.sample(**QUICK)

    model, idata = fitted(0.97)
    exact = model.predict(idata)
    monkeypatch.setattr(ExactMethod, "max_solve_flops", 0.0)
    found = model.predict(idata, max_draws=400)
    assert "wrap_correlation" not in exact.attrs and 0 < found.attrs["wrap_correlation"] < 0.05
    assert (abs(found["mean"] - exact["mean"]) <= 0.2 * exact["sd"]).all()
    assert float((found["sd"] / exact["sd"])[0].mean()) == pytest.approx(1, abs=0.06)
    with pytest.warns(ApproximationWarning, match="joins its opposite edges"):
        cb.predict(*fitted(0.999), max_draws=4)
