"""A raster file that was cut short is refused, in every format that GDAL would pad."""

import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
VALUES = np.random.default_rng(0).integers(50, 200, (40, 50))
FORMATS = {
    **{"ENVI": "img", "EHdr": "bil", "ERS": "ers", "RRASTER": "grd", "ISCE": "slc", "PNG": "png"},
    **{"ISIS3": "cub", "VICAR": "vic", "PCRaster": "map", "PCIDSK": "pix", "GPKG": "gpkg"},
    **{"SAGA": "sdat", "RST": "rst", "netCDF": "nc", "GTiff": "tif", "HFA": "img"},
}


def written(folder, driver, **options):
    dtype = "uint8" if driver == "PNG" else "float32"
    place = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)
    with rasterio.open(folder / "a.tif", "w", "GTiff", 50, 40, 1, "EPSG:32630", place, dtype) as f:
        f.write(VALUES.astype(dtype), 1)
    (folder / "copy").mkdir()
    path = folder / "copy" / f"a.{FORMATS[driver]}"
    rasterio.shutil.copy(folder / "a.tif", path, driver=driver, **options)
    return path


def cut(folder, kept):
    largest = max(folder.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[: int(kept * largest.stat().st_size)])


@pytest.mark.parametrize("driver", FORMATS)
def test_a_whole_file_is_read_and_a_short_one_is_refused(driver, tmp_path):
    path = written(tmp_path, driver)
    np.testing.assert_array_equal(np.sort(cb.read(path)["value"]), np.sort(VALUES, None))
    for kept in (0.98, 0.5):
        cut(path.parent, kept)
        for read in (cb.read, cb.fill):
            with pytest.raises(InputError, match=r"truncated|damaged"):
                read(path)


def test_a_short_file_behind_an_object_or_a_virtual_raster(tmp_path):
    path = written(tmp_path, "ENVI")
    rasterio.shutil.copy(path, tmp_path / "a.vrt", driver="VRT")
    cut(path.parent, 0.9)
    with rioxarray.open_rasterio(path) as data:
        for form in (data, tmp_path / "a.vrt"):
            with pytest.raises(InputError, match=r"a\.img is truncated: it has 7,200 bytes"):
                cb.fill(form)


@pytest.mark.parametrize("options", [{}, {"BIGTIFF": "YES", "ENDIANNESS": "BIG"}])
@pytest.mark.parametrize("edit", ["scale", "mask"])
def test_a_tiff_cut_anywhere_in_what_follows_its_cells(edit, options, tmp_path):
    path = written(tmp_path, "GTiff", **options)
    unedited = path.stat().st_size
    with rasterio.open(path, "r+") as file:
        if edit == "scale":
            file.scales = [0.5]
        else:
            file.write_mask(VALUES > 60)
    expected = VALUES / 2 if edit == "scale" else np.where(VALUES > 60, VALUES, np.nan)
    np.testing.assert_array_equal(np.sort(cb.read(path)["value"]), np.sort(expected, None))
    whole = path.read_bytes()
    for size in np.linspace(unedited, len(whole) - 1, 12, dtype=int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"truncated|damaged"):
            cb.read(path)


def test_an_erdas_file_that_has_lost_its_crs(tmp_path):
    path = written(tmp_path, "HFA")
    whole = path.read_bytes()
    path.write_bytes(whole[: whole.rindex(b"Projection\0")])
    with pytest.raises(InputError, match="has lost tags"):
        cb.read(path)


def test_a_short_file_of_tags_beside_a_raster(tmp_path):
    path = written(tmp_path, "PNG")
    described = path.with_name("a.png.aux.xml")
    described.write_bytes(described.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"a\.png\.aux\.xml is truncated"):
        cb.read(path)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("ENVI", "/vsizip/{folder}/all.zip/a.img"),
        ("ENVI", "/vsitar/{folder}/all.tar/a.img"),
        ("EHdr", "/vsizip/{{{folder}/all.zip}}/a.bil"),
        ("netCDF", "NETCDF:{folder}/copy/a.nc:Band1"),
    ],
)
def test_a_short_file_behind_a_name_of_gdals(driver, name, tmp_path):
    path = written(tmp_path, driver)

    def filled():
        for kind in ("zip", "tar"):
            shutil.make_archive(tmp_path / "all", kind, path.parent)
        return cb.fill(name.format(folder=tmp_path))

    np.testing.assert_array_equal(np.sort(filled()["mean"], None), np.sort(VALUES, None))
    cut(path.parent, 0.9)
    # GDAL remembers an archive's contents by its name.
    name = name.replace("{folder}/all", "{folder}/copy/../all")
    with pytest.raises(InputError, match="truncated"):
        filled()
