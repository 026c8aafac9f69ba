"""The models in models/, which users copy."""

import runpy

import numpy as np
import pytest
import reference as ref
from conftest import ROOT

import cepstral_bayes as cb


def gallery(name):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))


def observed_logp(model, point):
    function = model.compile_fn(
        model.observedlogp, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    return function(model.initial_point() | point)


def test_straw_yield_has_the_published_log_likelihood(trial):
    model = gallery("straw_yield")["build"](trial("mercer.wheat.uniformity"))
    point = {
        "theta": np.array(list(ref.STRAW.values())),
        "level": np.array(ref.STRAW_BETA @ [1, 10.5, 13]),
        "slopes": ref.STRAW_BETA[1:],
    }
    assert observed_logp(model, point) == pytest.approx(-496.4163048, abs=1e-6)


def test_the_variety_trial_and_the_counts_respond_to_their_effects(trial):
    model = gallery("variety_trial")["build"](trial("stroup.nin"))
    assert len(model.coords["gen"]) == 56
    assert observed_logp(model, {}) > observed_logp(model, {"standard_zerosum__": np.ones(55)})
    model = gallery("counts")["build"](trial("beall.webworms"))
    assert observed_logp(model, {"effect": np.array([-0.5, 0])}) > observed_logp(model, {})


@pytest.mark.filterwarnings("ignore:The sampler has not converged")
@pytest.mark.slow
def test_the_extracted_signal_is_nearer_the_truth_than_the_data():
    script = gallery("signal_extraction")
    signal, seen = script["simulate"]()
    parts = script["extract"](seen, 100)
    error = (parts["trend"] + parts["signal"]).values - signal
    assert np.mean(error**2) < 0.5 * np.nanmean((seen - signal) ** 2)


@pytest.mark.filterwarnings("ignore:The sampler has not converged")
@pytest.mark.slow
def test_the_satellite_script_fills_a_cloud(tmp_path):
    truth = cb.datasets.elevation()[100:116, 100:116]
    image = truth.astype("float32")
    image[5:8, 6:10] = np.nan
    filled = gallery("satellite")["fill"](image, cb.AR1() * cb.Cepstral(1), 50)
    filled.to_netcdf(tmp_path / "out.nc", engine="h5netcdf")
    assert (abs(filled["mean"] - truth) <= 4 * filled["sd"]).all()
    assert filled["sd"].dims == ("row", "col") and (filled["sd"] > 0).sum() == 12
