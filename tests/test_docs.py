"""Every Python and shell example in the README and the manual, with fewer draws."""

import re
import shlex

import matplotlib.pyplot as plt
import pytest
import rioxarray  # noqa: F401
from conftest import ROOT

import cepstral_bayes as cb
from cepstral_bayes.cli import main

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```(\w*)\n(.*?)^```", page.read_text())


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "make":
        assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
    elif "--help" in arguments:
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
    else:
        assert program == "cepstral-bayes"
        assert main(arguments) in (0, 3)  # chains this short need not converge


@pytest.mark.filterwarnings("ignore:The sampler has not converged", "ignore:Pareto k")
@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, monkeypatch, tmp_path, request):
    monkeypatch.chdir(tmp_path)
    if "agridat(" in "".join(code for _, code in examples(page)):
        monkeypatch.setenv("CEPSTRAL_BAYES_DATA", str(request.getfixturevalue("data_folder")))
        cb.datasets.agridat("stroup.nin").to_csv("book.csv", index=False)
    cb.datasets.wheat().to_csv("wheat.csv", index=False)
    grain = (
        cb.datasets.wheat().set_index(["row", "col"])["grain"].to_xarray().rename(row="y", col="x")
    )
    grain.where(abs(grain["y"] - grain["x"]) > 1).rio.write_crs(32630).rio.to_raster("cloudy.tif")
    sample = cb.FieldModel.sample
    monkeypatch.setattr(
        cb.FieldModel,
        "sample",
        lambda model, draws=1000, **given: sample(model, 50 if draws == 1000 else draws, **given),
    )
    names = {}
    for language, code in examples(page):
        assert language in ("python", "sh")
        if language == "python":
            exec(code, names)
        else:
            list(map(run_command, code.splitlines()))
    plt.close("all")


def test_the_papers_page_names_tests_that_exist():
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text())
    assert named and all(f"def {name}(" in tests for name in named)
