import subprocess

import arviz as az
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT
from mishaps import contents, damages, disk_full_after

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import integrity

WITHOUT_CHECKSUM = ROOT / "tests" / "fixtures" / "format2.nc"


@pytest.fixture(scope="module")
def fit():
    return cb.load(WITHOUT_CHECKSUM)


@pytest.fixture
def saved(fit, tmp_path):
    model, idata = fit
    model.save(idata, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_every_damage_is_refused_before_hdf5_sees_the_file(saved, monkeypatch):
    def never(*_, **__):
        pytest.fail("HDF5 was given a damaged file")

    monkeypatch.setattr(xr, "open_datatree", never)
    monkeypatch.setattr(subprocess, "Popen", never)
    for damaged in damages(saved.read_bytes()):
        saved.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            cb.load(saved)


def test_a_full_disk_leaves_the_earlier_fit_whole(fit, saved):
    model, idata = fit
    before = contents(saved.parent)
    for size in (0, 5000, saved.stat().st_size - 1):
        with pytest.raises(OSError, match="Could not write"), disk_full_after(size):
            model.save(idata, saved, overwrite=True)
        assert contents(saved.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize("way", ["rewritten", "appended"])
def test_a_group_can_be_added_with_xarray(way, fit, saved):
    notes = xr.Dataset({"score": ("judge", [7, 9])})
    if way == "appended":
        notes.to_netcdf(saved, mode="a", group="notes", engine="h5netcdf")
    else:
        with az.from_netcdf(saved) as opened:
            tree = opened.load()
        tree["notes"] = notes
        tree.to_netcdf(saved, engine="h5netcdf")
    with pytest.warns(DataWarning, match="lost its checksum"):
        model, idata = cb.load(saved)
    xr.testing.assert_equal(idata["posterior"].to_dataset(), fit[1]["posterior"].to_dataset())
    model.save(idata, saved, overwrite=True)
    np.testing.assert_array_equal(cb.load(saved)[1]["notes"]["score"], [7, 9])


@pytest.mark.slow
def test_a_file_without_a_checksum_cannot_hang_its_reader(tmp_path, monkeypatch):
    """HDF5 loops for ever on an object of size 0 in the heap that holds a file's texts."""
    content = bytearray(WITHOUT_CHECKSUM.read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 512] = bytes(512)
    (tmp_path / "fit.nc").write_bytes(content)
    monkeypatch.setattr(integrity, "_TRIAL_SECONDS", 1.0)
    with pytest.raises(InputError, match="HDF5"):
        cb.load(tmp_path / "fit.nc")
