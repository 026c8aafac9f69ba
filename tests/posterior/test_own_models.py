"""Checks and prediction for a PyMC model of the user's own, against dense algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")
SHAPE, DRAWS = (6, 7), 30
ROWS, COLS = np.indices(SHAPE)


def plume(height, place, exp=np.exp):
    return height * exp(-((ROWS - place[0]) ** 2 + (COLS - place[1]) ** 2) / 8)


def build(data, dims=None):
    coords = {"plate": ["a", "b"], "north": np.arange(6.0) * 10, "east": list("ABCDEFG")}
    with pm.Model(coords=coords) as own:
        typical = pm.HalfNormal("typical", 3)
        height, place = pm.Normal("height", typical, 1), pm.Normal("place", 3, 1, shape=2)
        rho = pm.Uniform("rho", 0, 0.8)
        spectrum = cb.AR1((rho, 0.3)) * cb.Cepstral(1, ref.MILD) + cb.Nugget()
        mu = pm.Deterministic("mu", plume(height, place, pt.exp))
        cb.GaussianField("y", spectrum, mu=mu, observed=data, dims=dims)
    return own


@pytest.fixture(scope="module", params=["one grid", "replicates"])
def fit(request):
    """A model, made-up draws of it, its data, and each draw's mean and covariance."""
    rng = np.random.default_rng(3)
    data = plume(3, (2, 4)) + rng.normal(size=(2, *SHAPE))
    data[0, 2, 3:5] = data[1, 0, 0] = np.nan
    single = request.param == "one grid"
    own = build(data[0]) if single else build(data, ("plate", "north", "east"))
    centres = {"typical": 3, "height": 3, "place": np.array([2, 4]), "rho": 0.5, "y_sigma": 0.6}
    values = {n: c * rng.uniform(0.9, 1.1, (2 * DRAWS, *np.shape(c))) for n, c in centres.items()}
    draws = xr.Dataset(
        {
            n: (("chain", "draw", "axis")[: v.ndim + 1], v.reshape(2, DRAWS, *v.shape[1:]))
            for n, v in values.items()
        },
        {"chain": [0, 1], "draw": np.arange(DRAWS)},
    )
    dense = [
        (plume(height, place), ref.acf(ref.density(ref.MILD, (rho, 0.3), sigma), SHAPE, 128))
        for _, height, place, rho, sigma in zip(*values.values(), strict=True)
    ]
    return own, xr.DataTree.from_dict({"posterior": draws}), data[: 2 - single], dense


def test_prediction_is_dense_kriging_over_the_fields_own_dimensions(fit):
    own, idata, data, dense = fit
    found = cb.predict(own, idata, conditional_draws=400)
    dims = ("plate", "north", "east") if len(data) > 1 else ("y_dim_0", "y_dim_1")
    assert found["conditional_draws"].dims == ("sample", *dims)
    for k, grid in enumerate(data):
        gaps = np.isnan(grid)
        moments = [ref.conditional(grid - mu, ref.covariance(acf)) for mu, acf in dense]
        means = np.array([mu[gaps] + m for (mu, _), (m, _) in zip(dense, moments, strict=True)])
        sd = np.sqrt(np.mean([np.diag(c) for _, c in moments], axis=0) + means.var(axis=0, ddof=1))
        one = found.isel(plate=k, missing_dims="ignore")
        np.testing.assert_allclose(one["mean"].values[gaps], means.mean(axis=0), atol=1e-7)
        np.testing.assert_allclose(one["sd"].values[gaps], sd, rtol=1e-7)
        np.testing.assert_allclose(
            one["trend"] + one["signal"] + one["noise"], one["mean"], atol=1e-9
        )
        np.testing.assert_allclose(
            one["conditional_draws"].values[:, gaps].std(axis=0), sd, rtol=0.15
        )
        np.testing.assert_array_equal(one["mean"].values[~gaps], grid[~gaps])


@pytest.mark.parametrize("block", [1, 2])
def test_cross_validation_is_brute_force_conditioning(fit, block):
    own, idata, data, dense = fit
    result = cb.checks.block_cv(own, idata, block) if block > 1 else cb.checks.loo(own, idata)
    for k, grid in enumerate(data):
        corner = (ROWS // block == 0) & (COLS // block == 2 // block)
        rest = np.where(corner, np.nan, grid)
        logs = [ref.log_density(grid - m, acf) - ref.log_density(rest - m, acf) for m, acf in dense]
        at = (result.elpd_i["row"] == 0) & (result.elpd_i["col"].isin([2, "C"][len(data) - 1]))
        unit = np.flatnonzero(at)[k]
        weights = special.log_softmax(
            result.log_weights.transpose("chain", "draw", ...)[..., unit].values.ravel()
        )
        assert result.elpd_i[unit] == pytest.approx(special.logsumexp(weights + logs), abs=1e-7)


def test_power_scaling_has_the_dense_likelihood_and_only_top_level_priors(fit):
    own, idata, data, dense = fit
    found = cb.checks.sensitivity_data(own, idata)
    joint = [sum(ref.log_density(grid - mu, acf) for grid in data) for mu, acf in dense]
    np.testing.assert_allclose(found["log_likelihood"]["joint"].values.ravel(), joint, rtol=1e-8)
    assert set(found["log_prior"].data_vars) == {"typical", "place", "rho", "y_sigma"}
    expected = stats.norm(3, 1).logpdf(idata.posterior["place"]).sum(axis=2)
    np.testing.assert_allclose(found["log_prior"]["place"], expected)
    assert "height" in cb.checks.power_scale(own, idata).index


@pytest.mark.slow
def test_every_plot_is_drawn_and_a_wrong_mean_is_found_and_loses(fit):
    own, idata, data, _ = fit
    check = cb.checks.posterior_predictive(own, idata)
    predicted, cells = cb.predict(own, idata), cb.checks.loo_cells(own, idata)
    site = {"site": "b"} if len(data) > 1 else {}
    shown = cb.plots.prediction(predicted, **site)[0].images[0].get_array()
    np.testing.assert_array_equal(shown.filled(np.nan), data[-1])
    for plot, *given in [
        (cb.plots.predictive, check),
        (cb.plots.lineup, cb.checks.prior_predictive(own, replicates=40)),
        (cb.plots.decomposition, predicted),
        (cb.plots.influence, cells),
        (cb.plots.field, own),
        (cb.plots.acf, own, idata),
        (cb.plots.spectrum, own, idata),
    ]:
        assert np.ravel(plot(*given, **site))[0].has_data()
    plt.close("all")
    wrong = pm.do(own, {"mu": 2.0 * COLS, "rho": 0.1})
    assert cb.checks.compare({"wrong": (wrong, idata), "own": (own, idata)}).index[0] == "own"
    assert cb.checks.posterior_predictive(wrong, idata)["p_value"].sel(check="trend") < 0.02
    assert check["p_value"].sel(check="trend") > 0.05


def test_an_outlier_is_named_by_the_fields_own_labels(fit):
    _, idata, data, _ = fit
    spoiled = data.copy()
    spoiled[-1, 4, 1] += 12
    own = build(spoiled, ("plate", "north", "east")) if len(data) > 1 else build(spoiled[0])
    found = cb.checks.outliers(own, idata).iloc[0]
    assert found.iloc[: 1 + len(data)].tolist() == [[4, 1], ["b", 40, "B"]][len(data) - 1]
    assert found["observed"] - found["expected"] == pytest.approx(12, abs=3)


def test_a_field_models_own_graph_gives_its_results(small_fit):
    model, idata = small_fit
    ours, theirs = (cb.predict(m, idata, max_draws=20) for m in (model.pymc, model))
    xr.testing.assert_allclose(ours, theirs)
    ours, theirs = (
        cb.checks.posterior_predictive(m, idata, replicates=40) for m in (model.pymc, model)
    )
    xr.testing.assert_allclose(ours["acf"]["replicated"], theirs["acf"]["replicated"], atol=1e-6)


def test_what_cannot_apply_says_why(fit):
    own, idata, data, _ = fit
    two, other = own.copy(), idata.copy()
    with two:
        cb.GaussianField("z", cb.AR1((0.1, 0.1)), mu=pm.Flat("level"), observed=data[0])
    other["observed_data"] = xr.Dataset({"y": (("a", "b"), data[0] + 1)})
    for call, message in [
        (lambda: cb.predict(own, idata, extend=1), "Pad the observed"),
        (lambda: cb.checks.structure_evidence(own, idata), "needs a FieldModel"),
        (lambda: cb.plots.coefficients(own, idata), "needs a FieldModel"),
        (lambda: cb.classical.estimate(own), "needs a FieldModel"),
        (lambda: cb.studies.calibration(own), "needs a FieldModel"),
        (lambda: cb.checks.loo(pm.Model(), idata), "no observed GaussianField"),
        (lambda: cb.checks.loo(two, idata), "var_name"),
        (lambda: cb.checks.loo(two, idata, var_name="z"), "lacks \\['level'\\]"),
        (lambda: cb.checks.prior_predictive(two, var_name="y"), "improper"),
        (lambda: cb.checks.loo(own, other), "other values"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert cb.checks.loo(two, idata, var_name="y").elpd == cb.checks.loo(own, idata).elpd
