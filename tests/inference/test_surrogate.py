"""NUTS on a surrogate: its parts against dense algebra, and its posterior against exact NUTS."""

import os
import signal

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import reference as ref
import xarray as xr
from agreement import assert_agree
from hypothesis import given
from hypothesis import strategies as st

import cepstral_bayes as cb
from cepstral_bayes.errors import ConvergenceWarning, InputError
from cepstral_bayes.inference.choice import choose
from cepstral_bayes.inference.surrogate import correction as surrogate
from cepstral_bayes.inference.surrogate import learner as surrogate_learning
from cepstral_bayes.inference.surrogate import method as surrogate_nuts
from cepstral_bayes.inference.surrogate import runs
from cepstral_bayes.inference.surrogate.bands import AxisBands
from cepstral_bayes.inference.surrogate.value import surrogate_value
from cepstral_bayes.inference.targets.formula import FormulaTarget
from cepstral_bayes.model import problem_of
from cepstral_bayes.ops.tape.function import Differentiated
from cepstral_bayes.progress import Bar
from cepstral_bayes.solvers.gram import ExactGram, ProjectedGram
from cepstral_bayes.solvers.interface import ExactSolver
from cepstral_bayes.spectra.integrals import value_of

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
SPECTRUM = cb.AR1() * cb.Cepstral(1, prior_scale="learned") + cb.Nugget()
NAMES = ["theta", "rho", "sigma", "beta"]


def dense_terms(acf, fields, observed):
    seen = observed.ravel()
    matrix, values = ref.covariance(acf)[np.ix_(seen, seen)], fields[:, observed]
    return np.linalg.slogdet(matrix)[1], values @ np.linalg.solve(matrix, values.T)


@given(st.integers(1, 14), st.integers(2, 9), st.sampled_from([0.0, 0.3]), st.booleans())
def test_indicators_and_gaps_give_the_dense_gram_matrix(rows, cols, gaps, long_range):
    rng = np.random.default_rng([rows, cols])
    acf = ref.acf(ref.density(ref.MILD, (0.8 * long_range, 0.0), 0.4 * long_range), (rows, cols))
    observed = rng.random((rows, cols)) >= gaps
    observed[0, 0] = True
    indicators = (rng.integers(6, size=(rows, cols)) == np.arange(6)[:, None, None]) - 1 / 6
    fields = np.concatenate([rng.normal(size=(2, rows, cols)), indicators]) * observed
    for found, expected in zip(
        ExactGram(fields, observed, "levinson")(acf),
        dense_terms(acf, fields, observed),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_the_projected_gram_matrix_is_exact_where_it_learned_and_close_between(rng):
    shape = (9, 12)
    observed = rng.random(shape) > 0.1
    fields = np.array([rng.normal(size=shape), np.ones(shape)]) * observed
    acfs = [ref.acf(ref.density(ref.MILD, (rho, 0.3), 0.4), shape) for rho in (0.3, 0.5, 0.7, 0.6)]
    solves = np.array([ExactSolver(acf, observed).solve(fields) for acf in acfs[:3]])
    gram = ProjectedGram(fields, solves, acfs[1], [3, 3])
    np.testing.assert_allclose(gram(acfs[0]), dense_terms(acfs[0], fields, observed)[1], rtol=1e-6)
    np.testing.assert_allclose(gram(acfs[3]), dense_terms(acfs[3], fields, observed)[1], rtol=2e-3)


@pytest.mark.parametrize("rho", [0.3, 0.9, 0.99, 0.9999])
@pytest.mark.parametrize("length", [5, 40])
def test_the_lowest_band_has_about_the_variance_of_a_lines_mean(rho, length):
    bands, places = AxisBands.of(length, 10), np.arange(length)
    spectrum = ref.density({(0, 0): 0.0}, (rho, 0))(bands.nodes, 0.0)
    exact = np.sum(rho ** abs(places[:, None] - places)) / length
    assert bands.mixing[0] @ spectrum == pytest.approx(exact, rel=0.12)


def test_the_correction_learns_a_function_and_has_its_gradient_and_a_bound(rng):
    mixing, base = (
        0.2 * rng.normal(size=(4, 12)),
        surrogate.Base(np.full(12, 6.0), np.full(12, 6.0)),
    )

    def truth(x):
        return -0.5 * np.sum(7 * x @ mixing + 5 * np.exp(-x @ mixing)) + 0.3 * x[0] * x[1]

    points = rng.normal(size=(200, 4))
    slopes = [[ref.slope(truth, x, e) for e in np.eye(4)] for x in points[:20]]
    cloud, values = np.exp(points @ mixing), np.array(list(map(truth, points)))
    seen = surrogate.Observations(cloud[:20], np.tile(mixing, (20, 1, 1)), values[:20], slopes)
    blocks = [surrogate.VarianceBlock(0, 12, 24)]
    correction = surrogate.fit_correction(base, cloud, seen, blocks, base.counts)
    v = pt.tensor(shape=(12,))
    value = Differentiated(v, surrogate_value(v, base, correction, [(0, 12)]))
    assert np.abs([value(v).value for v in cloud] - values).mean() < 0.02
    for at in (cloud[50], 1.6 * cloud[50], cloud[50] ** 6):
        differences = [ref.slope(lambda v: value(v).value, at, e, 1e-7) for e in np.eye(12)]
        np.testing.assert_allclose(value(at).gradient, differences, rtol=1e-4, atol=1e-4)
    far = cloud[50] ** 20
    assert abs(value(far).value + 3 * np.sum(np.log(far / cloud.mean(axis=0)) + 1 / far)) < 30


@pytest.fixture(scope="module")
def varieties():
    """A model of twenty varieties on a gappy 12 x 10 field, and its table."""
    rng = np.random.default_rng(2)
    rows, cols = np.indices((12, 10)).reshape(2, -1)
    gen = rng.permutation(120) % 20
    field = ref.simulate(ref.density(ref.MILD, (0.6, 0.3), 0.4), (12, 10), rng).ravel()
    table = pd.DataFrame(
        {"row": rows, "col": cols, "gen": gen, "y": field + rng.normal(size=20)[gen]}
    )
    table = table.iloc[rng.random(120) > 0.08]
    return cb.FieldModel("y ~ col + (1|gen)", table, SPECTRUM), table


@pytest.mark.slow
def test_the_corrected_posterior_is_the_exact_one_and_serves_every_check(varieties, tmp_path):
    model, _ = varieties
    exact = model.sample(2000, surrogate=False, **QUICK)
    idata = model.sample(surrogate=True, **QUICK)
    assert (exact.attrs["method"], idata.attrs["method"]) == ("nuts", "surrogate")
    assert idata.attrs["correction"] == "metropolis" and not idata.attrs["solver_error"]
    values = idata.attrs["exact_evaluations"] - idata.attrs["exact_gradients"]
    assert values == 1 + 2 * (1 + 50 + 1000)
    stayed = ~idata.sample_stats["accepted"].values[:, 1:]
    for values in (idata.posterior["sigma"].values, idata.sample_stats["lp"].values):
        assert stayed.any() and not np.diff(values)[stayed].any()
    assert idata.attrs["exact_gradients"] < 200 and 0 < idata.attrs["surrogate_error"] < 0.3
    assert_agree(idata, exact, [*NAMES, "sd_gen", "u_gen"])
    model.save(idata, tmp_path / "fit.nc")
    model, idata = cb.load(tmp_path / "fit.nc")
    ours, theirs = (model.predict(i, max_draws=2000) for i in (idata, exact))
    assert (abs(ours["signal"] - theirs["signal"]) <= 0.15 * theirs["signal_sd"]).all()
    ours, theirs = (cb.checks.power_scale(model, i)["likelihood"] for i in (idata, exact))
    # The derived quantities all hang on the same few tail draws, so they would swing the median.
    assert abs(ours - theirs)[:"beta[col]"].median() < 0.04
    one, two = (i.sample_stats["joint_log_likelihood"].values for i in (idata, exact))
    assert abs(one.mean() - two.mean()) < 4 * np.hypot(az.mcse(one), az.mcse(two))
    sweep = cb.checks.prior_sweep(model, idata, {"a": {"sd_gen": cb.Prior("HalfNormal", sigma=1)}})
    assert sweep["method"].sel(prior="a") == "reweighted"


@pytest.mark.slow
def test_the_uncorrected_posterior_measures_its_error(small_fit, monkeypatch):
    model, exact = small_fit
    monkeypatch.setattr(surrogate_nuts, "_DEAR_VALUE", 0)
    idata = model.sample(surrogate=True, **QUICK)
    assert idata.attrs["correction"] == "none" and 0 < idata.attrs["solver_error"] <= 0.05
    assert idata.attrs["exact_evaluations"] < 400
    assert_agree(idata, exact, NAMES)
    errors = []
    for i in range(0, 1000, 50):
        draw = idata.posterior.isel(chain=1, draw=i)
        theta = dict(zip(ref.MILD, draw["theta"].values, strict=True))
        acf = ref.acf(ref.density(theta, draw["rho"].values, draw["sigma"].item()), (12, 10), 512)
        trend = draw["beta"].values @ [np.ones(10), np.arange(10)]
        dense = ref.log_density(idata.observed_data["value"].values - trend, acf)
        errors.append(dense - idata.sample_stats["joint_log_likelihood"].values[1, i])
    assert np.median(np.abs(errors)) < 0.05


def augmented_trial(rng, heritability):
    """Two checks on 16 plots, 64 lines once each, and a few lost plots."""
    rows, cols = np.indices((10, 8)).reshape(2, -1)
    gen = rng.permutation(np.r_[np.arange(16) % 2, 2 + np.arange(64)])
    field = ref.simulate(ref.density({(0, 0): -1.0}, (0.6, 0.3), 0.5), (10, 8), rng).ravel()
    values = field + rng.normal(size=66)[gen] * np.sqrt(heritability / (1 - heritability))
    return pd.DataFrame({"row": rows, "col": cols, "gen": gen, "y": values}).iloc[3:]


@pytest.mark.parametrize("formula", ["y ~ (1|gen)", "y ~ col + (1|gen) + (1|row)"])
def test_the_base_has_no_false_mode_where_lines_have_one_plot(rng, formula):
    """Along the ridge from no genetic variance to no other, and far beyond the posterior."""
    model = cb.FieldModel(formula, augmented_trial(rng, 0.5), cb.AR1() + cb.Nugget())
    method = surrogate_nuts.SurrogateMethod(FormulaTarget(problem_of(model)))
    learner = surrogate_learning.Learner(method.surrogate(), 1)
    learner.place_base()
    errors, heights = [], []
    for sd_gen, others in [(1, 0.6), (1e-3, 1), (0.1, 1), (1.3, 0.1), (1.3, 0.01), (30, 0.6)]:
        values = {"sd_gen": sd_gen, "sd_row": 0.2 * others, "sigma": others, "rho": [0.5, 0.3]}
        point = learner.density.point_of(values | {"theta": [2 * np.log(others)]})
        heights.append(learner.surrogate.exact(point).value)
        errors.append(learner.function(point).value - heights[-1])
    drops = heights[0] - np.array(heights)
    assert drops.max() > 100
    assert (np.array(errors) - errors[0] < 2 + 0.5 * abs(drops)).all()


@pytest.mark.slow
@pytest.mark.parametrize("heritability", [0.0, 0.8])
def test_an_augmented_trial_has_the_posterior_of_exact_gradients(rng, heritability):
    model = cb.FieldModel("y ~ (1|gen)", augmented_trial(rng, heritability), SPECTRUM)
    idata = model.sample(2000, surrogate=True, **QUICK)
    assert idata.attrs["method"] == "surrogate"
    assert_agree(idata, model.sample(2000, surrogate=False, **QUICK), [*NAMES, "sd_gen"])


def test_a_rough_matern_is_close_and_leaves_the_original_alone():
    spectrum = cb.Matern(30.0, 2.5, 2.0) + cb.Nugget(0.01)
    rough, fine = (value_of(s.density([0.3], [0.2])) for s in (spectrum._rough(), spectrum))
    assert 0 < abs(rough / fine - 1) < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_nugget_whose_prior_is_centred_on_zero_is_sampled(rng):
    priors = {"sigma": cb.Prior("Normal", mu=0, sigma=1)}
    model = cb.FieldModel(
        "value ~ 1", rng.normal(size=(8, 8)), cb.AR1() + cb.Nugget(), priors=priors
    )
    assert model.sample(20, tune=100, surrogate=True, **QUICK).posterior["sigma"].std() > 0


def spoil(monkeypatch, tilt):
    """Make every fitted surrogate favour a larger variance, by `tilt` nats an sd."""

    def fit(base, cloud, seen, *rest):
        logs = np.log(cloud).mean(axis=1)
        values = seen.values + tilt / logs.std() * np.log(seen.variances).mean(axis=1)
        slopes = seen.slopes + tilt / logs.std() * seen.log_slopes.mean(axis=2)
        wrong = seen._replace(values=values, slopes=slopes)
        return surrogate.fit_correction(base, cloud, wrong, *rest)

    monkeypatch.setattr(surrogate_learning, "fit_correction", fit)
    monkeypatch.setattr(surrogate_learning, "_MOST_ROUNDS", 2)


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "method"), [(0.5, "surrogate"), (8.0, "nuts")])
def test_a_surrogate_that_is_wrong_on_purpose_costs_no_accuracy(
    small_fit, monkeypatch, tilt, method
):
    model, exact = small_fit
    spoil(monkeypatch, tilt)
    # Even when it is taken to be good, the draws' own check finds it out.
    monkeypatch.setattr(surrogate_nuts, "_DEAR_VALUE", 0)
    monkeypatch.setattr(surrogate_nuts, "_GOOD_UNCORRECTED", 0.3)
    idata = model.sample(600, surrogate=True, **QUICK)
    assert idata.attrs["method"] == method and idata.attrs["solver_error"] == 0
    assert idata.attrs.get("surrogate_error", np.inf) > 0.3
    assert_agree(idata, exact, NAMES)


@pytest.mark.slow
def test_a_run_that_falls_short_goes_on_and_keeps_its_first_draws(small_fit, monkeypatch):
    model, exact = small_fit
    first = model.sample(surrogate=True, **QUICK)
    monkeypatch.setattr(runs._Shortfall, "ratio", property(lambda _: 1.6))
    longer = model.sample(surrogate=True, **QUICK)
    assert first.attrs["moves_per_draw"] == 1 and longer.attrs["moves_per_draw"] >= 3
    assert longer.posterior.sizes == first.posterior.sizes
    assert np.isin(longer.posterior["sigma"][:, :200], first.posterior["sigma"]).all()
    assert longer.sample_stats["n_steps"].sum() > 3 * first.sample_stats["n_steps"].sum()
    assert_agree(longer, exact, NAMES)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_cores_and_sites_may_differ(varieties):
    _, table = varieties
    table = pd.concat(
        [table.assign(site="a"), table.query("row < 8").assign(site="b", y=table["y"] / 3)]
    )
    model = cb.FieldModel("y ~ site + (1|gen)", table, cb.AR1(), site="site", shared_spectrum=False)
    one, two = (model.sample(500, surrogate=True, cores=n, **QUICK) for n in (1, 2))
    xr.testing.assert_equal(one.posterior, two.posterior)
    assert one.attrs["method"] == "surrogate"
    assert_agree(
        one, model.sample(500, surrogate=False, **QUICK), ["rho", "theta", "sd_gen", "beta"]
    )


@pytest.mark.slow
def test_ctrl_c_keeps_corrected_draws(varieties, monkeypatch):
    draws, steps = 30_000, 60_000 + 2 * 100
    pressed, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)

    def press_ctrl_c(bar, done, total):
        if total == steps and done > 1000 and not pressed:
            pressed.append(done)
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Bar, "set", press_ctrl_c)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        idata = varieties[0].sample(draws, tune=100, surrogate=True, **QUICK)
    signal.signal(signal.SIGINT, before)
    assert 100 < idata.posterior.sizes["draw"] < draws and idata.attrs["correction"] != "none"


def test_it_is_chosen_where_it_pays_and_refused_where_it_cannot_serve(rng):
    def pays(shape, gaps, draws=4400):
        field = np.where(rng.random(shape) < gaps, np.nan, rng.normal(size=shape))
        first = next(choose(FormulaTarget(problem_of(cb.FieldModel("value ~ 1", field))), draws))
        return isinstance(first, surrogate_nuts.SurrogateMethod)

    assert pays((8, 8), 0.0) and pays((20, 25), 0.0) and pays((70, 70), 0.1)
    assert not any([pays((8, 8), 0.0, 1000), pays((20, 25), 0.0, 200), pays((200, 200), 0.1)])
    counts = cb.FieldModel("value ~ 1", rng.poisson(3, (8, 8)), family="poisson")
    with pytest.raises(InputError, match="needs a Gaussian response"):
        counts.sample(surrogate=True)
