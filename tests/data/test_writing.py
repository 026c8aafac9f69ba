import errno
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from mishaps import contents, disk_full_after

from cepstral_bayes.data.output.atomic import Drafts, write_bytes
from cepstral_bayes.data.output.writing import write_raster
from cepstral_bayes.errors import DataWarning, InputError

AXES = ("y", "x")
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +o_lon_p=0 +lon_0=18 +datum=WGS84"


def maps(seed=0, side=48, crs=32633):
    values = np.random.default_rng(seed).normal(size=(2, side, side))
    coords = {"y": 60.0 - np.arange(side), "x": 10.0 + np.arange(side)}
    data = xr.Dataset({"mean": (AXES, values[0]), "sd": (AXES, values[1])}, coords)
    return data.rio.write_crs(crs)


def write(path, seed, overwrite=True):
    if path.suffix == ".csv":
        write_bytes(path, np.random.default_rng(seed).bytes(30_000), overwrite)
    else:
        write_raster(maps(seed), AXES, path, overwrite)


@pytest.mark.parametrize("suffix", [".csv", ".tif", ".nc", ".zarr"])
def test_a_full_disk_is_reported_and_leaves_the_earlier_file_whole(suffix, tmp_path, capfd):
    path = tmp_path / f"out{suffix}"
    write(path, seed=1)
    largest = max(map(len, contents(tmp_path).values()))
    write(path, seed=0)
    before = contents(tmp_path)
    for size in (0, 300, largest // 4, largest // 2, largest - 700, largest - 1):
        with pytest.raises(OSError, match=f"Could not write .*out{suffix}"), disk_full_after(size):
            write(path, seed=1)
        assert contents(tmp_path) == before and list(tmp_path.iterdir()) == [path]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("suffix", [".csv", ".tif", ".nc", ".zarr"])
def test_of_two_writers_to_one_name_one_is_refused_even_without_links(
    suffix, tmp_path, monkeypatch
):
    path = tmp_path / "both" / f"out{suffix}"
    both_drafted = threading.Barrier(2, timeout=60)
    name_all = Drafts._name_all

    def name_together(drafts):
        if drafts._drafts:
            both_drafted.wait()
        name_all(drafts)

    def no_links(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    def wrote(seed):
        try:
            write(path, seed, overwrite=False)
        except InputError:
            return False
        return True

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(os, "link", no_links)
        patch.setattr(Drafts, "_name_all", name_together)
        outcomes = list(pool.map(wrote, range(2)))
    assert sorted(outcomes) == [False, True]
    write(tmp_path / "alone" / path.name, outcomes.index(True))
    assert contents(path.parent) == contents(tmp_path / "alone")


def test_files_that_belong_together_are_named_together_or_not_at_all(tmp_path):
    (tmp_path / "small").write_bytes(b"earlier")
    with pytest.raises(OSError, match="large"), disk_full_after(100), Drafts() as drafts:
        drafts.write_bytes(tmp_path / "small", b"new", overwrite=True)
        drafts.write_bytes(tmp_path / "large", bytes(200), overwrite=True)
    assert contents(tmp_path) == {"small": b"earlier"}


@pytest.mark.slow
def test_a_killed_writer_leaves_no_file_of_that_name_and_the_next_clears_its_draft(tmp_path):
    script = (
        "import os, sys, pathlib; from cepstral_bayes.data.output.atomic import write_bytes\n"
        "os.fsync = lambda _: os._exit(9)\n"
        "write_bytes(pathlib.Path(sys.argv[1]), b'half', False)"
    )
    path = tmp_path / "out.csv"
    assert subprocess.run([sys.executable, "-c", script, path], check=False).returncode == 9
    assert not path.exists() and contents(tmp_path)
    write_bytes(path, b"whole", overwrite=False)
    assert contents(tmp_path) == {"out.csv": b"whole"}


def test_a_link_and_permissions_outlast_a_replacement(tmp_path):
    target = tmp_path / "kept.csv"
    target.write_bytes(b"earlier")
    target.chmod(0o600)
    link = tmp_path / "link.csv"
    link.symlink_to(target)
    write_bytes(link, b"new", overwrite=True)
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_an_earlier_rasters_sidecars_are_kept_but_no_longer_apply(tmp_path):
    path = tmp_path / "out.tif"
    write(path, seed=0)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n40\n40\n")
    before = contents(tmp_path)
    with pytest.warns(DataWarning, match=r"out\.tif\.ovr\.old.*out\.tfw\.old"):
        write(path, seed=1)
    for name in ("out.tif.ovr", "out.tfw"):
        assert contents(tmp_path)[f"{name}.old"] == before[name]
    with rasterio.open(path) as file:
        assert file.overviews(1) == []


def test_a_crs_that_needs_a_sidecar_gets_one_and_keeps_it(tmp_path):
    path = tmp_path / "out.tif"
    for seed in range(2):
        write_raster(maps(seed, crs=ROTATED_POLE), AXES, path)
    assert set(contents(tmp_path)) == {"out.tif", "out.tif.aux.xml"}
    with rasterio.open(path) as file:
        assert "ob_tran" in file.crs.to_wkt()


def test_a_file_that_was_put_into_a_zarr_store_is_not_lost(tmp_path):
    path = tmp_path / "out.zarr"
    write(path, seed=0)
    (path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        write(path, seed=1)
    assert (path / "notes.txt").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
def test_any_attribute_and_any_name_can_be_written(suffix, tmp_path):
    text = 'Farm $5/{6} "Höhe" 品種 <&>'
    data = maps(side=4).assign_coords({"Row/Range": ("y", np.arange(4))})
    data.attrs = {
        "place": text,
        "transform": rasterio.Affine(1, 0, 9.5, 0, -1, 60.5),
        "nested": {"bands": [1, 2], "when": None},
        "a/b=c": [[1, 2], [3]],
        "nothing": None,
        "CLASS": b"\xff\0",
    }
    path = tmp_path / f"out{suffix}"
    write_raster(data, AXES, path)
    if suffix == ".tif":
        with rasterio.open(path) as file:
            attrs = file.tags()
            values = file.read(1)
    else:
        written = xr.load_dataset(path)
        attrs = written.attrs
        values = written["mean"].values
        assert written["Row_Range"].attrs["long_name"] == "Row/Range"
        np.testing.assert_array_equal(attrs["transform"][:6], [1, 0, 9.5, 0, -1, 60.5])
    np.testing.assert_array_equal(values, data["mean"])
    assert attrs["place"] == text and json.loads(attrs["nested"]) == data.attrs["nested"]


@pytest.mark.parametrize("group", [None, "mine"])
def test_what_xarray_added_to_a_zarr_store_is_not_lost(group, tmp_path):
    path = tmp_path / "out.zarr"
    write(path, seed=0)
    write(path, seed=1)
    assert os.listdir(tmp_path) == ["out.zarr"]
    added = xr.Dataset({"mine": ("t", [1, 2])})
    added.to_zarr(path, group=group, mode="a", zarr_format=2)
    with pytest.warns(DataWarning, match=r"holds mine, .* kept as out\.zarr\.old"):
        write(path, seed=2)
    kept = xr.load_dataset(tmp_path / "out.zarr.old", group=group, engine="zarr")
    assert kept["mine"].equals(added["mine"])
