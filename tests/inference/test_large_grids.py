import numpy as np
import pymc as pm
import pytest
import reference as ref
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.errors import ApproximationWarning, InputError
from cepstral_bayes.model import method_of

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
SAMPLE = ("chain", "draw")


@pytest.fixture(scope="module")
def large_fit():
    field = ref.simulate(ref.density(ref.MILD), (300, 300), np.random.default_rng(0)) + 5
    model = cb.FieldModel("value ~ 1", field, cb.Cepstral(1))
    return model, model.sample(400, **QUICK)


@pytest.mark.slow
def test_windows_are_chosen_and_recover_the_truth(large_fit):
    _, idata = large_fit
    assert idata.attrs["solver"] == "window" and 0 <= idata.attrs["solver_error"] < 0.05
    theta = idata.posterior["theta"]
    assert (abs(theta.mean(SAMPLE) - list(ref.MILD.values())) < 4 * theta.std(SAMPLE)).all()
    np.testing.assert_allclose(300 * theta.std(SAMPLE), [np.sqrt(2), 1, 1, 1, 1], rtol=0.12)


def test_the_window_model_has_the_exact_density_and_can_draw(rng):
    field = ref.simulate(ref.density(ref.MILD), (50, 52), rng)
    window, exact = (
        cb.FieldModel("value ~ row", field, cb.Cepstral(1), solver=solver).pymc
        for solver in ("window", "levinson")
    )
    point = exact.initial_point()
    values = [model.compile_logp(mode="FAST_COMPILE")(point) for model in (window, exact)]
    np.testing.assert_allclose(*values, rtol=1e-8)
    assert pm.draw(window["value"], mode="FAST_COMPILE", random_seed=1).shape == (50, 52)


@pytest.mark.slow
def test_a_window_that_is_too_small_is_replaced_or_warned_of(rng):
    field = ref.simulate(ref.density({(0, 0): 0.0}, (0.97, 0.97), 1.5), (60, 60), rng)
    spectrum = cb.AR1() + cb.Nugget()
    assert method_of(cb.FieldModel("value ~ 1", field, spectrum)).name == "levinson"
    with pytest.warns(ApproximationWarning, match=r"could move a posterior mean by \d"):
        cb.FieldModel("value ~ 1", field, spectrum, solver="window").sample(
            10, tune=10, max_treedepth=3, **QUICK
        )


@pytest.mark.filterwarnings("ignore:Pareto k")  # edge cells, whose padding is drawn anew each time
@pytest.mark.slow
def test_checks_thin_and_say_so(large_fit):
    model, idata = large_fit
    with pytest.warns(ApproximationWarning, match="Thinned to 20,000 of 90,000 cells"):
        result = cb.checks.loo(model, idata, max_draws=100)
    # A cell's conditional variance is the harmonic mean of the spectrum.
    f = 2 * np.pi * np.arange(64) / 64
    variance = 1 / np.mean(1 / ref.density(ref.MILD)(f[:, None], f))
    expected = -0.5 * np.log(2 * np.pi * np.e * variance)
    assert abs(result.elpd / 90_000 - expected) < 0.02
    assert (cb.checks.posterior_predictive(model, idata, replicates=40)["p_value"] > 0.025).all()
    predicted = model.predict(idata, extend=1, max_draws=8)
    assert predicted.attrs["draws_used"] == 8 and (predicted["sd"][0] > 0).all()


def test_intervals_from_a_few_torus_draws_still_cover(rng):
    truth = ref.simulate(ref.density(ref.MILD), (90, 90), rng)
    hidden = rng.random(truth.shape) < 0.5
    seen = np.where(hidden, np.nan, truth)
    model = cb.FieldModel("value ~ 1", seen, cb.Cepstral(1, ref.MILD), solver="torus")
    draws = xr.Dataset({"beta": ((*SAMPLE, "term"), np.zeros((1, 6, 1)))})
    found = model.predict(xr.DataTree.from_dict({"posterior": draws}))
    covered = ((found["lower"] < truth) & (truth < found["upper"])).values[hidden]
    assert covered.mean() == pytest.approx(0.95, abs=0.015)  # normal quantiles would give 0.87


@pytest.mark.slow
def test_a_zarr_raster_streams_to_the_same_posterior(rng, tmp_path):
    field = ref.simulate(ref.density(ref.MILD), (1100, 70), rng) + 1e3
    coords = {"y": 5000.0 - 30 * np.arange(1100), "x": 30.0 * np.arange(70)}
    raster = xr.DataArray(field, coords, name="height")
    raster.chunk(y=170, x=50).to_zarr(tmp_path / "a.zarr", consolidated=False)
    lazy = xr.open_zarr(tmp_path / "a.zarr", consolidated=False)
    models = [
        cb.FieldModel("height ~ 1", d, cb.Cepstral(1), solver="window") for d in (lazy, raster)
    ]
    streamed = models[0].sample(50, **QUICK)
    assert "observed_data" not in streamed.children
    targets, modes = zip(*(method_of(m).density_and_mode for m in models), strict=True)
    ours, theirs = (target.function(modes[1].point + 0.01) for target in targets)
    np.testing.assert_allclose(ours.value, theirs.value, rtol=1e-8)
    np.testing.assert_allclose(ours.gradient, theirs.gradient, rtol=1e-8)
    models[0].save(streamed, tmp_path / "fit.nc")
    model, idata = cb.load(tmp_path / "fit.nc")
    assert "central block" in model.predict(idata, max_draws=2).attrs["extent"]
    with pytest.raises(InputError, match="must be complete"):
        cb.FieldModel("height ~ 1", lazy.where(lazy["y"] != 5000), cb.Cepstral(1), solver="window")


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.slow
def test_the_torus_sampler_agrees_with_the_exact_one(rng):
    field = ref.simulate(ref.density(ref.MILD), (24, 26), rng)
    field[5:12, 8:17] = field[rng.random(field.shape) < 0.1] = np.nan
    torus = cb.FieldModel("value ~ 1", field, cb.Cepstral(1), solver="torus", padding=8)
    exact = cb.FieldModel("value ~ 1", field, cb.Cepstral(1))
    ours, theirs = torus.sample(1000, **QUICK), exact.sample(1000, **QUICK)
    assert ours.attrs["wrap_correlation"] < 1e-4 and ours.attrs["solver_tolerance"] > 0
    for name in ("theta", "beta"):
        sd = theirs.posterior[name].std(SAMPLE)
        shift = ours.posterior[name].mean(SAMPLE) - theirs.posterior[name].mean(SAMPLE)
        assert (abs(shift) < 0.2 * sd).all()
        np.testing.assert_allclose(ours.posterior[name].std(SAMPLE), sd, rtol=0.15)
    gaps = np.isnan(field)
    found, expected = torus.predict(ours), exact.predict(theirs)
    assert np.abs((found["mean"] - expected["mean"]) / expected["sd"]).values[gaps].max() < 0.15
    np.testing.assert_allclose(found["sd"].values[gaps], expected["sd"].values[gaps], rtol=0.1)
    scores = [cb.checks.loo(*fit, max_draws=400).elpd for fit in ((torus, ours), (exact, theirs))]
    assert abs(scores[0] - scores[1]) < 2
    assert cb.checks.power_scale(torus, ours)["likelihood"].isna().all()


@pytest.mark.slow
def test_what_cannot_fit_in_memory_is_refused_with_an_estimate(large_fit):
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*solver"):
        cb.FieldModel("value ~ 1", np.random.default_rng(0).random((900, 900)), solver="dense")
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB.*Ask for fewer"):
        large_fit[0].predict(large_fit[1], conditional_draws=10**7)
