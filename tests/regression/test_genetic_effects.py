"""Kinship, correlated sites, the variety table and heritability, against dense algebra."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import cepstral_bayes as cb
from cepstral_bayes.classical.fit import estimated_heritability_at_new_sites
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.inference.surrogate.between_sites import wishart_value
from cepstral_bayes.ops.tape.function import Differentiated

pytestmark = pytest.mark.filterwarnings("ignore:2 levels of gen are not in")
QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
SHAPE, SITES = (6, 7), ["A", "B", "C"]
KNOWN = cb.Cepstral(1, ref.MILD)
# Twenty lines are sown. The matrix lacks two of them, has four more, and has rank 12.
LINES = [f"L{i:02}" for i in range(24)]
MARKERS = pd.DataFrame(np.random.default_rng(0).integers(3, size=(22, 12)), LINES[2:])
KINSHIP = cb.relationship(MARKERS)
WHOLE = linalg.block_diag(np.diag(KINSHIP).mean() * np.eye(2), KINSHIP)
BETWEEN = np.array([[1.0, 0.5, 0.2], [0.5, 0.8, 0.4], [0.2, 0.4, 1.4]])


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(4)
    effects = (
        np.linalg.cholesky(BETWEEN)
        @ rng.normal(size=(3, 24))
        @ linalg.sqrtm(WHOLE + 1e-9 * np.eye(24))
    )
    rows, cols, parts = *np.indices(SHAPE).reshape(2, -1), []
    for site, own in zip(SITES, effects, strict=True):
        gen = rng.permutation(42) % (20 if site != "C" else 15)
        y = 5 + own[gen] + ref.simulate(ref.density(ref.MILD), SHAPE, rng).ravel()
        parts.append(
            pd.DataFrame(
                {"site": site, "row": rows, "col": cols, "gen": np.take(LINES, gen), "y": y}
            )
        )
    return pd.concat(parts, ignore_index=True).drop([5, 50])


def dense(plots, between, kinship, fixed_variance=1e7):
    """The restricted log-likelihood; and the moments of the varieties' means at each site."""
    site, gen = (
        pd.Index(SITES).get_indexer(plots["site"]),
        pd.Index(LINES).get_indexer(plots["gen"]),
    )
    cell = (plots["row"] * SHAPE[1] + plots["col"]).to_numpy()
    field = ref.covariance(ref.acf(ref.density(ref.MILD), SHAPE))[np.ix_(cell, cell)] * (
        site[:, None] == site
    )
    genetic, picks = np.kron(between, kinship), np.eye(72)[24 * site + gen]
    x, y = np.c_[np.ones(len(site)), np.eye(3)[site, 1:]], plots["y"].to_numpy()
    total = field + picks @ genetic @ picks.T
    normal = x.T @ np.linalg.solve(total, x)
    residual = y - x @ np.linalg.solve(normal, x.T @ np.linalg.solve(total, y))
    loglik = (
        stats.multivariate_normal(cov=total).logpdf(residual)
        - 0.5 * np.linalg.slogdet(normal / (2 * np.pi))[1]
    )
    prior = genetic + fixed_variance * np.kron(np.eye(3), np.ones((24, 24)))
    averages = np.repeat(np.eye(3)[:, site] / np.bincount(site)[:, None], 24, axis=0)
    with_plots = picks @ prior + field @ averages.T
    weights = np.linalg.solve(field + picks @ prior @ picks.T, with_plots).T
    return loglik, weights @ y, prior + averages @ field @ averages.T - weights @ with_plots


def between_of(fit):
    if "sd_gen" in fit.parameters:
        return np.full((3, 3), fit.parameters["sd_gen"].item() ** 2)
    sd, (ab, ac, bc) = fit.parameters["sd_site|gen"].values, fit.parameters["corr_site|gen"].values
    return np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]]) * np.outer(sd, sd)


@pytest.mark.filterwarnings("ignore:The reml estimate is at a boundary")
@pytest.mark.parametrize("related", [True, False])
@pytest.mark.parametrize("term", ["1", "us(site)", "fa(site, 1)"])
def test_reml_is_that_of_dense_algebra(plots, term, related):
    relationship, kinship = ({"gen": KINSHIP}, WHOLE) if related else (None, np.eye(24))
    model = cb.FieldModel(
        f"y ~ site + ({term}|gen)", plots, KNOWN, site="site", relationship=relationship
    )
    fit = cb.classical.estimate(model, "reml")
    between = between_of(fit)
    loglik, mean, covariance = dense(plots, between, kinship)
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert all(dense(plots, between * k, kinship)[0] < loglik for k in (0.9, 1.1))
    table, count = fit.adjusted_means("gen", by="site").sort_index(), 24 if related else 20
    np.testing.assert_allclose(table["mean"], mean.reshape(3, 24)[:, :count].ravel(), atol=1e-5)
    np.testing.assert_allclose(
        table["sd"] ** 2, np.diag(covariance).reshape(3, 24)[:, :count].ravel(), atol=1e-5
    )
    assert table.loc["C", "plots"].gt(0).sum() == 15
    average, centre = np.kron(np.full(3, 1 / 3), np.eye(24))[:20], np.eye(20) - 1 / 20
    errors, prior = (
        centre @ average @ c @ average.T @ centre for c in (covariance, np.kron(between, kinship))
    )
    main_effect = between[np.triu_indices(3, 1)].mean() / between.mean()
    of_the_means = 1 - np.trace(errors) / np.trace(prior)
    assert fit.heritability("gen") == pytest.approx(of_the_means, abs=1e-5)
    at_new_sites = estimated_heritability_at_new_sites(fit, "gen", None)
    assert at_new_sites == pytest.approx(main_effect * of_the_means, abs=1e-5)
    overall = fit.adjusted_means("gen").sort_index()
    np.testing.assert_allclose(overall["difference_sd"][:20] ** 2, np.diag(errors), atol=1e-5)
    assert overall.attrs["sed"] ** 2 == pytest.approx(2 * np.trace(errors) / 19, abs=1e-5)
    assert term == "1" or fit.summary().loc["corr_site|gen[A, B]", "se"] > 0


def test_the_posterior_at_known_variances_is_that_of_dense_algebra_and_is_saved(plots, tmp_path):
    priors = {
        "sd_site|gen": [1.0, 0.7, 1.2],
        "partial_site|gen": [0.8, 0.6, 0.7],
        "beta": cb.Prior("Normal", sigma=1e3),
    }
    with pytest.warns(DataWarning, match="2 levels of gen .* L00, L01"):
        model = cb.FieldModel(
            "y ~ site + (us(site)|gen)",
            plots,
            KNOWN,
            site="site",
            relationship={"gen": KINSHIP},
            priors=priors,
        )
    model.save(model.sample(2000, **QUICK), tmp_path / "fit.nc")
    model, idata = cb.load(tmp_path / "fit.nc")
    bc = 0.6 * 0.2 + 0.4 * np.sqrt((1 - 0.6**2) * (1 - 0.2**2))
    between = np.array([[1, 0.6, 0.2], [0.6, 1, bc], [0.2, bc, 1]]) * np.outer(
        *[[1.0, 0.7, 1.2]] * 2
    )
    _, mean, covariance = dense(plots, between, WHOLE)
    table, sd = (
        model.adjusted_means(idata, "gen", by="site").sort_index(),
        np.sqrt(np.diag(covariance)),
    )
    assert abs((table["mean"] - mean) / sd).max() < 4 / np.sqrt(4000)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05)
    centre = np.eye(20) - 1 / 20
    expected = 1 - np.trace(centre @ covariance[:20, :20]) / np.trace(centre @ WHOLE[:20, :20])
    found = model.heritability(idata, "gen", by="site", max_draws=4).sel(site="A")
    np.testing.assert_allclose(found, expected, atol=1e-5)
    # The PyMC model makes the same effects from the recorded noise, and has the same likelihood.
    draw = idata.isel(draw=[7, 8]).copy()
    again = pm.compute_deterministics(
        draw.posterior.dataset,
        model=model.pymc,
        progressbar=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    np.testing.assert_allclose(again["u_site|gen"], draw.posterior["u_site|gen"], atol=1e-9)
    short = idata.isel(draw=slice(20))
    ours, theirs = (
        cb.checks.sensitivity_data(model, i)["log_likelihood"]["joint"]
        for i in (short, short.drop_nodes("sample_stats"))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_a_surrogate_with_sites_and_kinship_gives_the_posterior_of_exact_gradients(plots):
    model = cb.FieldModel(
        "y ~ site + (fa(site, 1)|gen)",
        plots,
        cb.Cepstral(0),
        site="site",
        relationship={"gen": KINSHIP},
    )
    fits = [model.sample(surrogate=wanted, **QUICK) for wanted in (True, False)]
    assert fits[0].attrs["method"] == "surrogate" and fits[0].attrs["surrogate_error"] < 0.5
    one, two = (
        az.summary(i, ["sd_site|gen", "corr_site|gen", "theta"], round_to="none") for i in fits
    )
    for name in ("mean", "sd"):
        assert (
            abs(one[name] - two[name]) < 4 * np.hypot(one[f"mcse_{name}"], two[f"mcse_{name}"])
        ).all()
    new = pd.DataFrame({"site": "A", "row": -1, "col": [0, 1, 2], "gen": ["L03", "L23", "other"]})
    found = model.predict(fits[0], extend=1, covariates=new, max_draws=200)
    known, related, unknown = found["sd"].sel(site="A", row=-1, col=[0, 1, 2])
    assert known < unknown and related < unknown
    assert cb.checks.prior_predictive(model, replicates=40)["p_value"].notnull().any()


def test_the_wishart_term_has_scipys_value_and_its_gradient(rng):
    values = rng.normal(size=(7, 3))

    flat, scatter = pt.tensor(shape=(9,)), pt.constant((values.T @ values)[None])
    graph = wishart_value(flat.reshape((1, 3, 3)), pt.constant([7.0]), scatter, 3)
    function = Differentiated(flat, graph)

    def value(matrix):
        return function(matrix.ravel())

    expected = stats.multivariate_normal(cov=BETWEEN).logpdf(values).sum() + 10.5 * np.log(
        2 * np.pi
    )
    assert value(BETWEEN).value == pytest.approx(expected)
    direction = values.T @ values[::-1] + values[::-1].T @ values
    assert np.sum(value(BETWEEN).gradient * direction.ravel()) == pytest.approx(
        ref.slope(lambda m: value(m).value, BETWEEN, direction)
    )


def test_john_alphas_published_heritability_and_sed(trial):
    def fit(gen):
        model = cb.FieldModel(
            f"yield ~ rep + {gen} + (1|rep:block)", trial("john.alpha"), cb.Cepstral(0)
        )
        return cb.classical.estimate(model, "reml")

    random = fit("(1|gen)")
    assert random.heritability("gen") == pytest.approx(0.8091336, abs=1e-4)
    assert random.adjusted_means("gen").attrs["sed"] ** 2 == pytest.approx(0.05455038, rel=1e-3)
    assert fit("gen").adjusted_means("gen").attrs["sed"] ** 2 == pytest.approx(0.07010875, rel=1e-3)
    with pytest.raises(InputError, match=r"write \(1\|gen\)"):
        fit("gen").heritability("gen")


def test_a_variety_without_yields_is_listed_and_checks_set_the_differences(plots):
    one = plots.query("site == 'A'").assign(y=lambda t: t["y"].mask(t["gen"] == "L07"))
    model = cb.FieldModel("y ~ gen", one, KNOWN)
    idata = model.sample(200, **QUICK)
    table = model.adjusted_means(idata, "gen", checks=["L01", "L02"])
    assert (
        table.index[-1] == "L07"
        and table["plots"].iloc[-1] == 0
        and np.isnan(table["mean"].iloc[-1])
    )
    contrast = model.contrast(idata, "gen", {"L03": 1, "L01": -0.5, "L02": -0.5})
    np.testing.assert_allclose(
        table.loc["L03", ["difference", "difference_sd"]], [contrast.mean(), contrast.std()]
    )
    with pytest.raises(InputError, match="no level L07"):
        model.adjusted_means(idata, "gen", checks="L07")


@given(st.integers(0, 1000))
def test_the_relationship_is_vanradens_whichever_allele_is_counted(seed):
    rng = np.random.default_rng(seed)
    calls = np.where(rng.random((6, 20)) < 0.1, np.nan, rng.integers(3, size=(6, 20)))
    p = np.nanmean(calls, axis=0) / 2
    expected = [
        [np.nansum((a - 2 * p) * (b - 2 * p)) / np.sum(2 * p * (1 - p)) for a in calls]
        for b in calls
    ]
    flipped = np.where(rng.random(20) < 0.5, 2 - calls, calls)
    np.testing.assert_allclose(
        cb.relationship(pd.DataFrame(flipped, list("abcdef"))), expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (KINSHIP.to_numpy(), "unlabelled"),
        (pd.DataFrame(KINSHIP.to_numpy()), "unlabelled"),
        (KINSHIP * np.tri(22), "not symmetric"),
        (KINSHIP - np.eye(22), "not positive semi-definite"),
        (KINSHIP.rename(index=str.lower, columns=str.lower), "no name in common"),
        (KINSHIP.mask(np.eye(22, k=3, dtype=bool)), "missing or infinite"),
        (MARKERS.add_prefix("m"), "must be square"),
    ],
)
def test_a_bad_matrix_is_refused(plots, matrix, message):
    with pytest.raises(InputError, match=message):
        cb.FieldModel("y ~ (1|gen)", plots, site="site", relationship={"gen": matrix})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ gen", r"Write it as \(1\|gen\)"),
        ("y ~ (fa(site, 3)|gen)", "fewer factors"),
        ("y ~ (fa(site, x)|gen)", "Cannot read"),
    ],
)
def test_a_formula_that_cannot_hold_the_matrix_is_refused(plots, formula, message):
    with pytest.raises(InputError, match=message):
        cb.FieldModel(formula, plots, site="site", relationship={"gen": xr.DataArray(KINSHIP)})
