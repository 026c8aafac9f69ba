import json
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.progress import Bar

MARKUP, FORMULA = "<script>alert(1)</script>", "=HYPERLINK(1)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A small trial with awkward variety and site names, and its fit."""
    folder = tmp_path_factory.mktemp("cli")
    table = cb.datasets.wheat().query("row <= 9 and col <= 8").iloc[1:]
    table = table.assign(gen=np.resize([MARKUP, FORMULA, "$x^$"], len(table)), site=FORMULA)
    table.to_csv(folder / "trial.csv", sep=";", decimal=",", index=False)
    assert main([*fit(folder, "fit"), "--seed", "1"]) == 0
    return folder


def fit(folder, out, formula="grain ~ gen"):
    model = ["--formula", formula, "--spectrum", "Cepstral(1)", "--site", "site"]
    return ["fit", str(folder / "trial.csv"), *model, "--out", str(folder / out)]


def test_inspect_reports_without_importing_pymc(folder):
    script = (
        "import sys; from cepstral_bayes.cli import main\n"
        f"main(['inspect', {str(folder / 'trial.csv')!r}])\n"
        "assert not {'pymc', 'pytensor', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    text = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "9 rows x 8 col" in text and "decimal commas" in text and "grain" in text


def test_the_report_is_self_contained_and_users_text_stays_text(folder):
    page = (folder / "fit" / "report.html").read_text()
    assert "The sampler converged" in page and page.count('src="data:image/png') >= 5
    assert "<script" not in page and "&lt;script&gt;" in page and "://" not in page


def test_predict_writes_csv_without_formulas_and_netcdf(folder):
    for name in ("out.csv", "out.nc"):
        assert main(["predict", str(folder / "fit"), "--out", str(folder / name)]) == 0
    table = pd.read_csv(folder / "out.csv")
    assert len(table) == 72 and set(table["site"]) == {f"'{FORMULA}"}
    assert xr.load_dataset(folder / "out.nc")["signal"].shape == (1, 9, 8)


@pytest.mark.slow
def test_an_unconverged_fit_has_its_own_code_and_can_be_compared(folder, capsys):
    assert main([*fit(folder, "short"), "--draws", "30", "--seed", "1", "--json"]) == 3
    facts = json.loads(capsys.readouterr().out)
    assert not facts["converged"] and facts["seed"] == 1 and "theta[1,0]" in facts["summary"]
    assert main(["compare", str(folder / "fit"), str(folder / "short"), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["comparison"]) == 2


@pytest.mark.slow
def test_a_failed_study_has_its_own_code(tmp_path):
    truth = ["--spectrum", "Cepstral(1, {(1, 0): 0.4})", "--shapes", "8", "12x12"]
    effort = ["--replicates", "3", "--draws", "10", "--workers", "1"]
    assert main(["study", *truth, *effort, "--out", str(tmp_path)]) == 4
    assert xr.load_dataset(tmp_path / "study.nc")["mean"].shape == (2, 3, 6)


def test_mistakes_get_a_message_and_results_are_not_overwritten(folder, capsys):
    before = (folder / "fit" / "fit.nc").read_bytes()
    mistakes = {
        "exists already": fit(folder, "fit"),
        "grian": fit(folder, "new", "grian ~ 1"),
        "Cannot read the spectrum": [*fit(folder, "new"), "--spectrum", "exit()"],
        "Cannot open": ["inspect", str(folder / "absent.csv")],
        "not netCDF": ["predict", str(folder / "trial.csv"), "--out", str(folder / "p.csv")],
    }
    for message, arguments in mistakes.items():
        assert main(arguments) == 2
        assert message in capsys.readouterr().err
    assert (folder / "fit" / "fit.nc").read_bytes() == before and not (folder / "new").exists()


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.parametrize("cores", ["1", "2"])
def test_ctrl_c_keeps_the_draws_so_far(folder, cores, monkeypatch, interruptible):
    pressed = threading.Event()

    def press_ctrl_c(bar, done, total):
        if total > 40_000 and done > 1000 and not pressed.is_set():
            pressed.set()
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(Bar, "set", press_ctrl_c)
    assert main([*fit(folder, f"cut{cores}"), "--draws", "10000", "--cores", cores]) == 130
    model, idata = cb.load(folder / f"cut{cores}" / "fit.nc")
    assert 100 < idata.posterior.sizes["draw"] < 10_000 and idata.attrs["interrupted"]
    assert model.predict(idata, max_draws=10)["signal"].notnull().all()
