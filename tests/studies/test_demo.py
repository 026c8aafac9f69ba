"""`make demo`: what it says, and that its study is large enough to fail."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import cepstral_bayes as cb
from cepstral_bayes.studies.verdict import consistency_verdict

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[2] / "demo.py"
ESTIMATES = ("mean", "lower", "upper", "mle")  # as if the likelihood itself were wrong


def moved(results, by):
    spectral = results["kind"] != "regression"
    return results.assign({name: results[name] + by * spectral for name in ESTIMATES})


def from_the_smallest_grid_alone(results):
    first = results.isel(shape=[0] * results.sizes["shape"])
    return results.assign({n: first[n].variable for n in (*ESTIMATES, "sd")})


def test_the_demo_fits_a_screen_and_writes_what_it_names(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(SCRIPT.parent)}
    text = subprocess.check_output(
        [sys.executable, SCRIPT], cwd=tmp_path, env=environment, text=True
    )
    assert len(text.splitlines()) < 34 and "Converged" in text and "All 9 checks" in text
    for name in ("report.html", "consistency.png"):
        assert f"results/demo/{name}" in text and (tmp_path / "results/demo" / name).exists()
    _, idata = cb.load(tmp_path / "results/demo/fit.nc")
    (line,) = (line for line in text.splitlines() if "own noise" in line)
    assert f"{idata.posterior['sigma'].mean():.3f}" in line


def test_wrong_estimators_fail_its_study_and_it_says_so(capsys):
    demo = runpy.run_path(str(SCRIPT))
    results = demo["run_study"]().results

    def judged(results):
        return demo["with_test_for_bias"](cb.studies.Study(results, consistency_verdict(results)))

    assert judged(results).passed
    wrong = {
        "biased": moved(results, 0.1),
        "shrunk": moved(results, -0.3 * results["mean"]),
        "stretched": moved(results, 0.3 * results["mean"]),
        "a wrong variance": moved(results, 0.3 * (results["kind"] == "scale")),
        "inconsistent": from_the_smallest_grid_alone(results),
    }
    for name, spoilt in wrong.items():
        demo["tell_of_study"](judged(spoilt))
        said = capsys.readouterr().out
        assert "FAILED" in said and "Passed" not in said, name
