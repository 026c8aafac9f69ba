"""A raster file that was cut short is refused, in every format that GDAL would pad."""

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
    **{"SAGA": "sdat", "RST": "rst", "netCDF": "nc", "GTiff": "tif"},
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
