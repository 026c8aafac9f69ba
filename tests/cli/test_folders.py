"""A fit's folder after a full disk, a killed chain, and --overwrite."""

import json
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from mishaps import contents, disk_full_after

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.cli.folders import ResultsFolder
from cepstral_bayes.sampling import parallel

RANGE = "Row/Range $1_$"


def fit(folder, formula="y ~ (1|gen)", seed=0, method="reml"):
    rng = np.random.default_rng(seed)
    rows, cols = np.indices((5, 6)).reshape(2, -1)
    lines = rng.permutation(np.arange(30) % 6)
    table = {RANGE: 2.5 * rows, "col": cols, "gen": [f'$G_{{{line}/"é"$' for line in lines]}
    table["y"] = 3 * rng.normal(size=6)[lines] + rng.normal(size=30)
    book = folder.with_name("book.csv")
    pd.DataFrame(table).to_csv(book, index=False)
    model = ["--formula", formula, "--spectrum", "Nugget()", "--row", RANGE, "--method", method]
    return ["fit", str(book), *model, "--draws", "50", "--out", str(folder), "--overwrite"]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted") / "out"
    assert main(fit(folder)) == 0
    return folder


@pytest.fixture
def earlier(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "out")


def errors(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if not line.startswith("warning")]


@pytest.mark.slow
def test_a_full_disk_gets_one_true_sentence_and_changes_no_earlier_result(earlier, capsys):
    before = contents(earlier)
    arguments = fit(earlier, seed=1)
    for failing in ("fit.nc", "report.html"):
        with disk_full_after(int(0.8 * len(before[failing]))):
            assert main(arguments) == 1
        (sentence,) = errors(capsys)
        after = contents(earlier)
        assert {name: after[name] for name in before} == before
        assert ("the new draws are in" in sentence) == ("fit.new.nc" in after)
    assert cb.load(earlier / "fit.new.nc")[1]["posterior"].sizes["draw"] == 50


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "nc", "tif", "zarr"])
def test_a_prediction_is_written_whole_or_not_at_all(suffix, fitted, tmp_path, capsys):
    arguments = ["predict", str(fitted), "--out", str(tmp_path / f"out.{suffix}"), "--overwrite"]
    assert main(arguments) == 0
    before = contents(tmp_path)
    with disk_full_after(500):
        assert main(arguments) == 1
    (sentence,) = errors(capsys)
    assert f"out.{suffix}" in sentence and contents(tmp_path) == before


@pytest.mark.slow
def test_a_killed_chain_gets_one_sentence_and_changes_no_earlier_result(
    earlier, capsys, monkeypatch
):
    before = contents(earlier)
    parent = os.getpid()

    def die_in_a_worker():
        assert os.getpid() != parent
        os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(parallel.gc, "freeze", die_in_a_worker)
    assert main([*fit(earlier, method="nuts"), "--cores", "2"]) == 1
    (sentence,) = errors(capsys)
    assert "process died" in sentence and contents(earlier) == before


@pytest.mark.slow
def test_overwrite_removes_the_earlier_fits_table_and_says_how_the_file_was_read(earlier, capsys):
    (earlier / "notes.txt").write_text("mine")
    assert main([*fit(earlier, "y ~ 1"), "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["removed"] == [str(earlier / "means_gen.csv")]
    assert "means_gen.csv" not in contents(earlier) and (earlier / "notes.txt").exists()
    assert "separated by commas" in facts["read_as"]


@pytest.mark.slow
def test_too_many_draws_are_refused_before_reml_starts(tmp_path, capsys):
    assert main([*fit(tmp_path / "out"), "--draws", "20000000"]) == 2
    assert "limit" in errors(capsys)[0] and not (tmp_path / "out").exists()


def test_overwrite_does_not_replace_the_commands_own_input(tmp_path, capsys):
    for name in ("fit.nc", "summary.csv"):
        (tmp_path / name).write_text("mine")
    assert main(["predict", str(tmp_path), "--out", str(tmp_path / "fit.nc"), "--overwrite"]) == 2
    assert main(["fit", str(tmp_path / "summary.csv"), "--out", str(tmp_path), "--overwrite"]) == 2
    assert capsys.readouterr().err.count("is an input") == 2
    assert set(contents(tmp_path).values()) == {b"mine"}


def test_only_files_that_we_wrote_and_nobody_changed_are_removed(tmp_path, capsys):
    first = ResultsFolder(tmp_path, overwrite=False)
    first.write(tmp_path, {"means_a.csv": b"a", "means_b.csv": b"b", "summary.csv": b"1"})
    first.write(tmp_path / "height", {"summary.csv": b"2"})
    shutil.copytree(tmp_path / "height", tmp_path / "copy")
    (tmp_path / "means_b.csv").write_bytes(b"edited")
    (tmp_path / "means_mine.csv").write_bytes(b"mine, or of a release without a manifest")
    second = ResultsFolder(tmp_path, overwrite=True)
    second.write(tmp_path, {"summary.csv": b"3"})
    with pytest.warns(UserWarning, match=r"means_b\.csv.*means_mine\.csv.*copy"):
        second.settle_earlier(remove=True)
    left = {name for name in contents(tmp_path) if name.endswith(".csv")}
    assert left == {"summary.csv", "means_b.csv", "means_mine.csv", "copy/summary.csv"}
    said = capsys.readouterr().err
    assert "means_a.csv" in said and "height" in said


def test_an_unfinished_run_does_not_invite_deleting_the_earlier_fit_or_anothers_draws(tmp_path):
    for name in ("fit.nc", "fit.new.nc"):
        (tmp_path / name).write_bytes(b"draws")
    with pytest.warns(UserWarning) as caught:
        ResultsFolder(tmp_path, overwrite=True).settle_earlier(remove=False)
    results, draws = (str(warning.message) for warning in caught)
    assert "earlier results are kept" in results and "fit.nc" in results
    assert "still at work" in draws and "fit.new.nc" in draws
    assert "Delete" not in results + draws


@pytest.mark.slow
def test_cells_that_lack_a_covariate_are_counted_and_an_estimate_claims_no_bands(tmp_path, capsys):
    assert main(fit(tmp_path / "out", "y ~ gen")) == 0
    out = ["--out", str(tmp_path / "wider.csv")]
    assert main(["predict", str(tmp_path / "out"), "--extend", "1", *out]) == 0
    assert "26 cells are left blank: they lack a value of gen" in capsys.readouterr().err
    assert cb.plots.acf(*cb.load(tmp_path / "out" / "fit.nc")).get_title() == "Autocorrelation"


def test_under_a_cap_a_fit_without_room_is_refused_before_it_starts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("cepstral_bayes.cli.memory_is_capped", lambda: True)
    monkeypatch.setattr("cepstral_bayes.data.limits.available_memory", lambda: 10**8)
    assert main(fit(tmp_path / "out")) == 2
    assert "Raise the cap" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The cap is read only on Linux.")
def test_under_a_cap_arrow_reserves_no_addresses_of_its_own():
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**34, 2**34));"
        "import sys; sys.argv = ['cepstral-bayes', 'inspect', 'absent.csv'];"
        "from cepstral_bayes.cli import main; main();"
        "import pyarrow; print(pyarrow.default_memory_pool().backend_name)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "system\n"


def test_a_prediction_beside_a_replaced_fit_is_named(tmp_path, capsys):
    model = SimpleNamespace(save=lambda content, path: path.write_bytes(content))
    (tmp_path / "predicted.csv").write_text("of the first fit")
    for content, is_named in ((b"first", False), (b"second", True)):
        results = ResultsFolder(tmp_path, overwrite=True)
        results.write(tmp_path, {}, results.save_draws(model, content, tmp_path))
        results.settle_earlier(remove=True)
        assert ("predicted.csv" in capsys.readouterr().err) == is_named
