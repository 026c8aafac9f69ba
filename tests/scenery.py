"""Made-up rasters for the tests of how inputs are read."""

import numpy as np
import rasterio
import xarray as xr
from scipy import ndimage

PLACE = rasterio.Affine(20, 0, 400_000, 0, -20, 5_000_000)


def ground(seed=0, shape=(20, 22), blur=2.0):
    rng = np.random.default_rng(seed)
    values = ndimage.gaussian_filter(rng.normal(size=shape), blur)
    return (values - values.mean()) / values.std() + rng.normal(0, 0.1, shape)


def cloud(seed=50, shape=(20, 22)):
    values = ground(seed, shape)
    return values > np.quantile(values, 0.8)


def on_map(values, **layers):
    rows, cols = values.shape[-2:]
    coords = layers | {"y": -20.0 * np.arange(rows), "x": 20.0 * np.arange(cols)}
    return xr.DataArray(values, coords, (*layers, "y", "x"))


def tiff(path, values, nodata=None, crs="EPSG:32631", tags=None, mask=None, **of_bands):
    bands = values.reshape(-1, *values.shape[-2:])
    count, rows, cols = bands.shape
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", "GTiff", cols, rows, count, crs, PLACE, bands.dtype, nodata) as f:
        f.write(bands)
        f.update_tags(**(tags or {}))
        if mask is not None:
            f.write_mask(mask)
        for name, value in of_bands.items():
            setattr(f, name, value)
    return path


def by_gdal(path, band=1):
    """The values as GDAL means them, with NaN in the gaps."""
    with rasterio.open(path) as file:
        stored = file.read(band, masked=True).astype(float).filled(np.nan)
        return stored * file.scales[band - 1] + file.offsets[band - 1]


def observed(filled):
    """What a fill took as data."""
    return filled["mean"].where(filled["sd"] == 0).values.squeeze()
