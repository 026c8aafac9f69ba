"""A fill destroys nothing that it reads, and a killed worker is told of in one sentence."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
from scenery import by_gdal, ground, on_map, tiff

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import DataWarning, WorkerDiedError

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["a", "b", "scenes/s_20210301", "scenes/s_20210302"]):
        tiff(tmp_path / f"{name}.tif", ground(seed))
    tiff(tmp_path / "byte.tif", (100 + 20 * ground()).astype("uint8"))
    rasterio.shutil.copy("byte.tif", "byte.png", driver="PNG")
    rasterio.shutil.copy("b.tif", "b.vrt", driver="VRT")
    (tmp_path / "outer.vrt").write_text((tmp_path / "b.vrt").read_text().replace("b.tif", "b.vrt"))
    (tmp_path / "link.tif").symlink_to("b.tif")
    xr.Dataset({"t": on_map(ground()), "u": on_map(ground(1))}).to_netcdf("two.nc")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "arguments",
    [
        "a.tif b.tif --mask b.tif",
        "a.tif link.tif --covariates b.tif",
        "a.tif b.tif --covariates b.vrt",
        "b.vrt b.tif",
        "outer.vrt b.tif",
        "NETCDF:two.nc:t two.nc",
        "scenes scenes/s_20210302.tif",
        "byte.png new.tif --plot byte.png",
    ],
)
def test_an_input_is_refused_as_the_output(arguments, folder, capsys):
    before = contents(folder)
    assert main(["fill", *arguments.split(), "--overwrite"]) == 2
    assert "would be lost" in capsys.readouterr().err
    assert contents(folder) == before


def test_an_earlier_fill_in_the_folder_is_replaced(folder):
    for _ in range(2):
        assert cb.fill("scenes", out="scenes/filled.tif", overwrite=True).sizes["time"] == 2


def test_an_image_may_be_filled_in_place(folder):
    before = contents(folder)
    cb.fill("a.tif", out="a.tif", overwrite=True)
    np.testing.assert_array_equal(by_gdal("a.tif"), ground())
    np.testing.assert_array_equal(by_gdal("a.tif", 2), 0)
    assert contents(folder).keys() == before.keys()
    with pytest.warns(DataWarning, match=r"kept as two\.nc\.old"):
        cb.fill("two.nc", variable="t", out="two.nc", overwrite=True)
    assert (folder / "two.nc.old").read_bytes() == before[folder / "two.nc"]
    assert "mean" in xr.load_dataset("two.nc")


def test_a_file_that_was_set_aside_is_no_scene(folder):
    tiff(folder / "scenes/s_20210302.tif.old", ground())
    assert cb.fill("scenes").sizes["time"] == 2


@pytest.mark.slow
def test_a_killed_worker_is_named():
    image = on_map(ground()).chunk()
    image.data = image.data.map_blocks(lambda _: os._exit(1), meta=np.empty((0, 0)))
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        dask.config.set(scheduler="processes", pool=pool),
        pytest.raises(WorkerDiedError, match="worker of Dask's died"),
    ):
        cb.fill(image)


def test_the_groups_of_a_file_that_is_filled_in_place_are_kept(folder):
    data = on_map(ground()).to_dataset(name="t")
    data.to_netcdf("a.nc")
    data.to_netcdf("a.nc", group="quality", mode="a")
    before = (folder / "a.nc").read_bytes()
    with pytest.warns(DataWarning, match=r"kept as a\.nc\.old"):
        cb.fill("a.nc", out="a.nc", overwrite=True)
    assert (folder / "a.nc.old").read_bytes() == before
