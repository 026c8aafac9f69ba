import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import reference as ref
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.inference.coefficients import Coefficients

TRUTH = cb.Cepstral(1, ref.MILD)
TINY = (TRUTH, 1.0, [8, 12], 6)


@pytest.fixture(scope="module")
def tiny_study():
    return cb.studies.consistency(*TINY, workers=1)


@pytest.mark.slow
def test_theorem_4_2_posterior_means_close_in_on_the_truth():
    study = cb.studies.consistency(TRUTH, 1.0, [12, 20, 32], 16)
    assert study.passed, study
    results = study.results.isel(shape=-1)
    scaled = (results["N"] * results["sd"]).mean("replicate")[:5]
    np.testing.assert_allclose(scaled, [np.sqrt(2), 1, 1, 1, 1], rtol=0.1)
    assert cb.plots.consistency(study).size == 4


@pytest.mark.slow
def test_a_prior_that_excludes_the_truth_fails_the_verdict():
    priors = {"theta": cb.Prior("Normal", mu=-0.5, sigma=0.001)}
    study = cb.studies.consistency(TRUTH, 1.0, [12, 20], 6, priors=priors)
    assert not study.passed and repr(study).startswith("FAILED")
    assert not study.verdict.loc["95% intervals cover", "passed"]


@pytest.mark.slow
def test_unconverged_fits_are_counted_and_kept():
    study = cb.studies.consistency(*TINY, draws=10, workers=1)
    assert "12 fits, of which 12 did not converge" in repr(study) and not study.passed
    assert study.results["mean"].notnull().all()


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_results_with_other_workers(tiny_study, tmp_path):
    script = (
        "import cepstral_bayes as cb\n"
        f"truth = cb.Cepstral(1, {ref.MILD})\n"
        f"cb.studies.consistency(truth, 1.0, [8, 12], 500, checkpoint={str(tmp_path)!r}, workers=1)"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.json"))) < 3:
            time.sleep(0.02)
        process.kill()
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("[0-9]*.json")}
    resumed = cb.studies.consistency(*TINY, checkpoint=tmp_path, workers=2)
    assert len(before) >= 3 and all(p.stat().st_mtime_ns == t for p, t in before.items())
    xr.testing.assert_allclose(resumed.results, tiny_study.results, rtol=1e-12)
    with pytest.raises(InputError, match="other settings"):
        cb.studies.consistency(*TINY, checkpoint=tmp_path, random_seed=5)


@pytest.mark.slow
def test_dask_gives_the_same_results_though_a_worker_is_killed(tiny_study, tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        victim, done, killed = next(iter(client.run(os.getpid).values())), threading.Event(), []

        def kill_midway():
            while not done.wait(0.005):
                if count := len(list(tmp_path.glob("[0-9]*.json"))):
                    os.kill(victim, signal.SIGKILL)
                    return killed.append(count)

        threading.Thread(target=kill_midway).start()
        try:
            study = cb.studies.consistency(*TINY, checkpoint=tmp_path, client=client)
        finally:
            done.set()
    assert killed[0] < 12
    xr.testing.assert_allclose(study.results, tiny_study.results, rtol=1e-12)


@pytest.mark.slow
def test_calibration_passes_and_catches_a_faulty_sampler(monkeypatch, rng):
    model = cb.FieldModel("value ~ 1", rng.normal(size=(8, 8)), cb.Cepstral(1, prior_scale=0.3))
    study = cb.studies.calibration(model, 50, workers=1)
    assert study.passed, study
    assert cb.plots.calibration(study).viz["figure"].item().axes
    monkeypatch.setattr(Coefficients, "draw", lambda self, normals: np.zeros(1))
    assert not cb.studies.calibration(model, 50, workers=1, draws=50).verdict["passed"].iloc[0]


@pytest.mark.slow
def test_a_study_at_a_fitted_model_takes_its_means_as_the_truth(rng):
    model = cb.FieldModel("value ~ 1", rng.normal(size=(8, 8)), cb.Cepstral(1))
    idata = model.sample(random_seed=1)
    study = cb.studies.consistency_at(model, idata, [8, 12], 3, workers=1)
    means = idata.posterior["theta"].mean(("chain", "draw"))
    np.testing.assert_allclose(study.results["truth"][:5], means)
