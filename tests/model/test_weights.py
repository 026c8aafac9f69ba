"""Weights in a `FieldModel`, and a scale in a `GaussianField`, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from scipy import optimize, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")
SHAPE = (7, 8)
ROW, COL = np.indices(SHAPE).reshape(2, -1)
_rng = np.random.default_rng(5)
WEIGHTS, X = _rng.integers(1, 30, 56).astype(float), _rng.normal(size=56)
SEEN = ~np.isin(np.arange(56), [3, 20, 21])
DESIGN = np.column_stack([np.ones(56), X])


def ar1(rho, variance):
    return variance * rho[0] ** abs(ROW[:, None] - ROW) * rho[1] ** abs(COL[:, None] - COL)


def covariance(nugget, rho=(0.7, 0.5), variance=1.0, sigma=2.0):
    if nugget:
        return ar1(rho, variance) + np.diag(sigma**2 / WEIGHTS)
    return ar1(rho, variance) / np.sqrt(np.outer(WEIGHTS, WEIGHTS))


def book(nugget=True):
    y = np.random.default_rng(6).multivariate_normal(DESIGN @ [5, 1], covariance(nugget))
    y = np.where(SEEN, y, np.nan)
    return pd.DataFrame({"row": ROW, "col": COL, "x": X, "plants": WEIGHTS, "y": y})


def known_spectrum(nugget):
    field = cb.AR1((0.7, 0.5)) * cb.Cepstral(0, {(0, 0): 0.0})
    return field + cb.Nugget(2.0) if nugget else field


@pytest.mark.parametrize("nugget", [True, False])
def test_a_posterior_its_predictions_and_its_scores_are_dense_algebras(nugget):
    data, priors = book(nugget), {"beta": cb.Prior("Normal", mu=0, sigma=10)}
    model = cb.FieldModel("y ~ x", data, known_spectrum(nugget), weights="plants", priors=priors)
    idata = model.sample(500, random_seed=1)
    y, whole = data["y"].to_numpy(), covariance(nugget)
    precision = np.linalg.inv(whole[np.ix_(SEEN, SEEN)])
    errors = np.linalg.inv(DESIGN[SEEN].T @ precision @ DESIGN[SEEN] + np.eye(2) / 100)
    beta, sd = np.concatenate(idata.posterior["beta"].values), np.sqrt(np.diag(errors))
    assert np.all(abs(beta.mean(0) - errors @ DESIGN[SEEN].T @ precision @ y[SEEN]) < 0.1 * sd)
    np.testing.assert_allclose(beta.std(axis=0), sd, rtol=0.06)

    residuals = y - beta @ DESIGN.T
    mean, spread = ref.conditional(residuals.mean(axis=0), whole)
    found = model.predict(idata, max_draws=2000, conditional_draws=1000)
    np.testing.assert_allclose(
        found["mean"].values.ravel()[~SEEN], DESIGN[~SEEN] @ beta.mean(0) + mean
    )
    means = [
        DESIGN[~SEEN] @ b + ref.conditional(r, whole)[0]
        for b, r in zip(beta, residuals, strict=True)
    ]
    total = np.sqrt(np.diag(spread) + np.var(means, axis=0, ddof=1))
    np.testing.assert_allclose(found["sd"].values.ravel()[~SEEN], total)
    drawn = found["conditional_draws"].values.reshape(1000, -1)[:, ~SEEN]
    np.testing.assert_allclose(drawn.std(axis=0), total, rtol=0.1)
    noise = nugget * 4 / WEIGHTS[SEEN] * (precision @ residuals.mean(axis=0)[SEEN])
    np.testing.assert_allclose(found["noise"].values.ravel()[SEEN], noise, atol=1e-9)

    scores = cb.checks.with_log_likelihood(model, idata)["log_likelihood"]["y"].values[0, 0]
    scales = np.diag(precision) ** -0.5
    expected = stats.norm.logpdf(precision @ residuals[0, SEEN] * scales**2, 0, scales)
    np.testing.assert_allclose(scores, expected)

    joint = stats.multivariate_normal(cov=whole[np.ix_(SEEN, SEEN)]).logpdf(residuals[0, SEEN])
    assert idata.sample_stats["joint_log_likelihood"].values[0, 0] == pytest.approx(joint)
    in_pymc = model.pymc.compile_logp([model.pymc["y"]], mode="FAST_COMPILE")
    assert in_pymc({"beta_centred_standardised__": beta[0] / 10}) == pytest.approx(joint)
    new = pm.draw(
        pm.do(model.pymc, {"beta": beta[0]})["y"], 400, random_seed=1, mode="FAST_COMPILE"
    )
    assert np.mean(new.var(axis=0).ravel() / np.diag(whole)) == pytest.approx(1, abs=0.08)


def restricted_deviance(matrix, y):
    precision, design = np.linalg.inv(matrix[np.ix_(SEEN, SEEN)]), DESIGN[SEEN]
    normal = design.T @ precision @ design
    beta = np.linalg.solve(normal, design.T @ precision @ y[SEEN])
    residual = y[SEEN] - design @ beta
    logs = np.linalg.slogdet(normal)[1] - np.linalg.slogdet(precision)[1]
    return logs + residual @ precision @ residual + (SEEN.sum() - 2) * np.log(2 * np.pi), beta


@pytest.mark.filterwarnings("ignore:The reml estimate is at a boundary")
@pytest.mark.parametrize("nugget", [True, False])
def test_reml_is_the_dense_maximum_in_any_unit_of_weight(nugget):
    data, spectrum = book(nugget), cb.AR1() + cb.Nugget() if nugget else cb.AR1()

    def dense(x):
        matrix = covariance(nugget, np.tanh(x[:2]), np.exp(x[2]), np.exp(x[-1]))
        return restricted_deviance(matrix, data["y"].to_numpy())

    start = np.full(4 if nugget else 3, 0.5)
    limit = np.r_[np.arctanh([0.999, 0.999]), np.inf, np.inf][: len(start)]
    best = optimize.minimize(lambda x: dense(x)[0], start, bounds=optimize.Bounds(-limit, limit))
    for unit in (1, 1e4):
        model = cb.FieldModel(
            "y ~ x", data.assign(plants=unit * WEIGHTS), spectrum, weights="plants"
        )
        fit = cb.classical.estimate(model, "reml")
        assert fit.loglik == pytest.approx(-best.fun / 2, abs=1e-4)
        np.testing.assert_allclose(fit.beta, dense(best.x)[1], atol=1e-3)
    with pytest.raises(InputError, match="observed"):
        fit.summary("sandwich")


def test_variety_means_and_heritability_are_weighted():
    data = book().assign(gen=[f"v{i}" for i in np.arange(56) % 7])
    model = cb.FieldModel(
        "y ~ (1|gen)", data, known_spectrum(True), weights="plants", priors={"sd_gen": 0.8}
    )
    fit = cb.classical.estimate(model, "reml")
    sown = np.eye(7)[np.arange(56) % 7][SEEN]
    inverse = np.linalg.inv(covariance(True)[np.ix_(SEEN, SEEN)] + 0.64 * sown @ sown.T)
    projection = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    effects = 0.64 * sown.T @ projection @ data["y"][SEEN]
    errors = 0.64 * np.eye(7) - 0.64**2 * sown.T @ projection @ sown
    pairs = (np.diag(errors)[:, None] + np.diag(errors) - 2 * errors).sum() / 42
    table = fit.adjusted_means("gen").sort_index()
    np.testing.assert_allclose(table["difference"], effects - effects.mean(), atol=1e-8)
    assert table.attrs["sed"] == pytest.approx(np.sqrt(pairs))
    assert fit.heritability("gen") == pytest.approx(1 - pairs / 1.28)
    posterior = model.adjusted_means(model.sample(random_seed=1), "gen").sort_index()
    np.testing.assert_allclose(posterior["mean"], table["mean"], atol=0.03)
    np.testing.assert_allclose(posterior["sd"], table["sd"], rtol=0.06)


@pytest.mark.parametrize(
    ("weight", "fault"),
    [(-1.0, "negative"), (np.nan, "missing"), (np.inf, "infinite"), ("few", "not a number")],
)
def test_a_bad_weight_names_its_plot_unless_that_is_a_gap(weight, fault):
    data = book().astype({"plants": object})
    data.loc[3, "plants"] = weight
    cb.FieldModel("y ~ x", data, weights="plants")
    data.loc[10, "plants"] = weight
    with pytest.raises(InputError, match=rf"{fault}.* at \(row 1, col 2\)\."):
        cb.FieldModel("y ~ x", data, weights="plants")


def test_weights_are_saved_and_told_apart_and_zero_is_a_gap(tmp_path):
    data = book()
    data.loc[10, "plants"] = 0
    with pytest.warns(DataWarning, match=r"weight of 0 .*\(row 1, col 2\)"):
        model = cb.FieldModel("y ~ x", data, known_spectrum(True), weights="plants")
    assert "4 gaps" in repr(model)
    model.save(
        idata := model.sample(100, random_seed=1, compute_convergence_checks=False),
        tmp_path / "a.nc",
    )
    loaded, again = cb.load(tmp_path / "a.nc")
    xr.testing.assert_allclose(loaded.predict(again, extend=1), model.predict(idata, extend=1))
    data.loc[10, "y"] = np.nan
    with pytest.raises(InputError, match="another model"):
        cb.FieldModel("y ~ x", data, known_spectrum(True)).predict(idata)
    for options, message in [({"solver": "levinson"}, "dense"), ({"family": "poisson"}, "offset")]:
        with pytest.raises(InputError, match=message):
            cb.FieldModel("y ~ x", data, weights="plants", **options)


@pytest.mark.parametrize("weight", [1e-9, 1e9])
def test_one_extreme_weight_moves_neither_the_priors_nor_the_level(weight):
    data, found = book().assign(gen=[f"v{i}" for i in np.arange(56) % 7]), []
    for own in (data.loc[10, "plants"], weight):
        data.loc[10, "plants"] = own
        model = cb.FieldModel("y ~ (1|gen)", data, known_spectrum(True), weights="plants")
        prior = pm.draw(model.pymc["sd_gen"], 200, random_seed=1, mode="FAST_COMPILE").mean()
        fixed = cb.classical.estimate(model.with_priors({"sd_gen": 0.8}), "reml")
        found.append([prior, fixed.adjusted_means("gen")["mean"].mean()])
    np.testing.assert_allclose(*found, rtol=0.05)


def test_a_surrogate_serves_weights_and_its_values_are_exact():
    data = book()
    model = cb.FieldModel("y ~ x", data, cb.AR1() + cb.Nugget(), weights="plants")
    idata = model.sample(
        150, chains=2, surrogate=True, random_seed=1, compute_convergence_checks=False
    )
    assert idata.attrs["correction"] == "metropolis" and idata.sample_stats["accepted"].mean() > 0.7
    draw = idata.posterior.isel(chain=1, draw=70)
    matrix = covariance(
        True, draw["rho"].values, np.exp(draw["theta"].item()), draw["sigma"].item()
    )
    residual = (data["y"] - DESIGN @ draw["beta"].values)[SEEN]
    joint = stats.multivariate_normal(cov=matrix[np.ix_(SEEN, SEEN)]).logpdf(residual)
    assert idata.sample_stats["joint_log_likelihood"].values[1, 70] == pytest.approx(joint)


def scaled_model(y):
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("slope") * X.reshape(SHAPE))
        cb.GaussianField("y", known_spectrum(True), mu=pm.Normal("level"), scale=scale, observed=y)
    return model


def scaled_covariance(slope):
    return (ar1((0.7, 0.5), 1.0) + 4 * np.eye(56)) * np.exp(slope * (X[:, None] + X))


def test_a_scaled_fields_density_gradient_and_draws_are_dense_algebras():
    y = book()["y"].to_numpy()
    stack = np.array([y, y[::-1]]).reshape(2, *SHAPE)

    def dense(point):
        total = 0.0
        for one in stack.reshape(2, -1):
            seen = np.isfinite(one)
            matrix = scaled_covariance(point[0])[np.ix_(seen, seen)]
            total += stats.multivariate_normal(cov=matrix).logpdf(one[seen] - point[1])
        return total

    model, point = scaled_model(stack), {"slope": 0.4, "level": 4.0}
    assert model.compile_logp([model["y"]], mode="FAST_COMPILE")(point) == pytest.approx(
        dense([0.4, 4])
    )
    slopes = [ref.slope(dense, np.array([0.4, 4]), step) for step in np.eye(2)]
    np.testing.assert_allclose(
        model.compile_dlogp(mode="FAST_COMPILE")(point), np.subtract(slopes, [0.4, 4]), rtol=1e-6
    )
    field = cb.GaussianField.dist(known_spectrum(True), scale=np.exp(0.4 * X).reshape(SHAPE))
    drawn = pm.draw(field, 2000, random_seed=1, mode="FAST_COMPILE").reshape(2000, -1)
    np.testing.assert_allclose(drawn.var(axis=0), np.diag(scaled_covariance(0.4)), rtol=0.15)


def test_a_scaled_field_is_predicted_and_scored_with_its_scale():
    y, draws = book()["y"].to_numpy(), np.ones((1, 40))
    posterior = xr.Dataset(
        {"slope": (("chain", "draw"), 0.4 * draws), "level": (("chain", "draw"), 5 * draws)},
        {"chain": [0], "draw": np.arange(40)},
    )
    model, idata = scaled_model(y.reshape(SHAPE)), xr.DataTree.from_dict({"posterior": posterior})
    mean, spread = ref.conditional(y - 5, scaled_covariance(0.4))
    found = cb.predict(model, idata)
    np.testing.assert_allclose(found["mean"].values.ravel()[~SEEN], 5 + mean)
    np.testing.assert_allclose(found["sd"].values.ravel()[~SEEN], np.sqrt(np.diag(spread)))
    precision = np.linalg.inv(scaled_covariance(0.4)[np.ix_(SEEN, SEEN)])
    weights, scales = precision @ (y[SEEN] - 5), np.diag(precision) ** -0.5
    np.testing.assert_allclose(
        found["noise"].values.ravel()[SEEN], 4 * np.exp(0.8 * X[SEEN]) * weights
    )
    scores = cb.checks.with_log_likelihood(model, idata)["log_likelihood"]["y"].values[0, 0]
    np.testing.assert_allclose(scores, stats.norm.logpdf(weights * scales**2, 0, scales))


def test_default_priors_follow_a_known_scale_and_never_a_draw_of_a_random_one():
    y = book()["y"].to_numpy().reshape(SHAPE)

    def drawn(scale):
        with pm.Model() as model:
            cb.GaussianField("y", cb.Cepstral(0), scale=scale(), observed=y)
        return pm.draw(model["y_theta"], random_seed=1, mode="FAST_COMPILE").item()

    plain = drawn(lambda: None)
    assert drawn(lambda: pm.Data("size", np.full(SHAPE, 3.0))) == pytest.approx(plain - np.log(9))
    assert drawn(lambda: pt.exp(pm.Normal("slope") * X.reshape(SHAPE))) == plain
    assert drawn(lambda: pm.Normal("size", 0.1, 9, shape=SHAPE)) == plain


def test_a_scale_that_is_not_positive_names_its_cell():
    scale = np.ones(SHAPE)
    scale[1, 2] = 0
    with pm.Model(), pytest.raises(InputError, match=r"\[\[1, 2\]\]"):
        cb.GaussianField("y", cb.AR1(), scale=scale, observed=np.arange(56.0).reshape(SHAPE))
    with pm.Model(), pytest.raises(InputError, match="scale has shape"):
        cb.GaussianField("y", cb.AR1(), scale=np.ones(5), observed=np.arange(56.0).reshape(SHAPE))
