import errno
import json
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import ROOT

import cepstral_bayes as cb
from cepstral_bayes.classical.plug_in import plug_in_draws
from cepstral_bayes.errors import InputError
from cepstral_bayes.model import problem_of
from cepstral_bayes.regression.intent import misread_response

FORMAT_1 = ROOT / "tests" / "fixtures" / "format1.nc"


@pytest.fixture
def saved(small_fit, tmp_path):
    small_fit[0].save(small_fit[1], tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_a_loaded_fit_predicts_and_checks_identically(small_fit, saved):
    results = [
        (model.predict(idata, max_draws=50), cb.checks.loo_cells(model, idata))
        for model, idata in (small_fit, cb.load(saved))
    ]
    for before, after in zip(*results, strict=True):
        xr.testing.assert_identical(before, after)
    plain = az.from_netcdf(saved)
    np.testing.assert_array_equal(plain.posterior["theta"], small_fit[1].posterior["theta"])
    assert plain.attrs["random_seed"] == 1 and "pymc" in plain.attrs["versions"]


def test_format_1_opens_whole():
    model, idata = cb.load(FORMAT_1)
    assert model.formula == "yield ~ gen + (1|row)"
    assert model.spectrum.parameters["sigma"].value == cb.Prior("HalfNormal", sigma=0.5)
    assert set(model.adjusted_means(idata, "gen").index) == {"007", "NA12", "Höhe"}
    # The file also holds the predictions of the release that wrote it.
    predicted = model.predict(idata)
    for name in ("mean", "sd", "signal"):
        np.testing.assert_allclose(predicted[name], idata["predictions"][name], atol=1e-9)


def test_a_full_disk_leaves_the_earlier_file_whole(small_fit, saved, monkeypatch):
    before = saved.read_bytes()

    def fill(path, content):
        with path.open("wb") as file:
            file.write(content[:1000])
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(InputError, match="overwrite=True"):
        small_fit[0].save(small_fit[1], saved)
    monkeypatch.setattr(Path, "write_bytes", fill)
    with pytest.raises(OSError, match="No space"):
        small_fit[0].save(small_fit[1], saved, overwrite=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_newer_or_truncated_file_is_named(saved):
    with h5py.File(saved, "r+") as file:
        file["cepstral_bayes"].attrs["format"] = 99
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        cb.load(saved)
    saved.write_bytes(saved.read_bytes()[:20_000])
    with pytest.raises(InputError, match="truncated"):
        cb.load(saved)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{}', 'w'))",
        "{{__import__('os').mkdir('{}')}}",
        "np.save('{}', col)",
        "col.to_csv('{}')",
    ],
)
def test_loading_runs_no_code_from_the_formula(term, saved, tmp_path):
    with h5py.File(saved, "r+") as file:
        stored = json.loads(file["cepstral_bayes"].attrs["model"])
        stored["specification"]["formula"] = f"value ~ {term.format(tmp_path / 'made')}"
        file["cepstral_bayes"].attrs["model"] = json.dumps(stored)
    with pytest.raises(InputError):
        cb.load(saved)
    assert list(tmp_path.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["format1_transforms.nc", "format2.nc"])
def test_transforms_mean_what_they_did_when_the_fit_was_saved(name, tmp_path):
    """Format 1 scaled each site apart, and its integers overflowed."""
    model, idata = cb.load(FORMAT_1.with_name(name))
    model.save(idata, tmp_path / "again.nc")
    for opened, draws in [(model, idata), cb.load(tmp_path / "again.nc")]:
        predicted = opened.predict(draws)
        for variable in ("mean", "sd", "trend"):
            np.testing.assert_allclose(
                predicted[variable], idata["predictions"][variable], atol=1e-9
            )


@pytest.mark.parametrize(
    ("formula", "dose"),
    [
        (
            'y ~ I(dose > "low")',
            pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], True),
        ),
        ("y ~ dose", pd.cut([1, 12, 5], [0, 2, 10, 20])),
        ("y ~ dose", pd.Categorical([30, 10, 20], [30, 20, 10], True)),
        ("y ~ dose", [True, False, True]),
        ("y ~ C(dose)", [True, False, True]),
        ("y ~ (1|dose)", [True, False, True]),
    ],
)
def test_a_factor_keeps_its_levels_and_their_order(formula, dose, tmp_path, rng):
    rows, cols = np.indices((4, 6)).reshape(2, -1)
    doses = pd.Series(dose).iloc[cols % 3].array
    plots = pd.DataFrame({"row": rows, "col": cols, "dose": doses, "y": rng.normal(size=24)})
    plots["y"] += 3 * (cols % 3 == 1)
    model = cb.FieldModel(formula, plots, cb.Nugget())
    model.save(plug_in_draws(cb.classical.estimate(model, "reml"), 2, 0), tmp_path / "fit.nc")
    before, after = (problem_of(one) for one in (model, cb.load(tmp_path / "fit.nc")[0]))
    assert after.design.terms == before.design.terms and after.design.levels == before.design.levels
    np.testing.assert_array_equal(after.sites[0].regressors, before.sites[0].regressors)


def test_an_earlier_fit_whose_response_lost_its_arithmetic_says_what_it_is_of(
    tmp_path, monkeypatch
):
    rows, cols = np.indices((4, 5)).reshape(2, -1)
    values = np.random.default_rng(0).normal(size=(2, 20))
    book = pd.DataFrame({"row": rows, "col": cols, "y": values[0], "before": values[1]})
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("cepstral_bayes.problem.specification.as_meant", str)
        model = cb.FieldModel("y - before ~ 1", book, cb.Nugget())
    model.save(plug_in_draws(cb.classical.estimate(model, "reml"), 2, 0), tmp_path / "fit.nc")
    with pytest.warns(cb.errors.DataWarning, match="is a fit of plain y, although"):
        cb.load(tmp_path / "fit.nc")
    for response in ("I(y - before)", "(y)", "log(y + 1)", "`y - before`", "yield"):
        assert misread_response(f"{response} ~ 1") is None
