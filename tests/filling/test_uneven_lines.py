"""Coordinates that are not evenly spaced are placed rightly, or refused."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scenery import cloud, ground

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.problem.raster import with_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def on_globe(values, lat=None, lon=None):
    rows, cols = values.shape
    lat = np.arange(rows, dtype=float) if lat is None else lat
    lon = np.arange(cols, dtype=float) if lon is None else lon
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"))


@pytest.mark.slow
def test_missing_lines_and_the_date_line_change_no_neighbour():
    values = np.where(cloud(), np.nan, ground())
    kept = np.r_[:6, 8:20]
    whole = on_globe(values).where(lambda image: image["lat"].isin(kept))
    expected = cb.fill(whole, random_seed=1)["mean"].values[kept]
    crop = on_globe(values, lon=(np.arange(170.0, 192) + 180) % 360 - 180).isel(lat=kept)
    filled = cb.fill(crop.sortby("lon"), random_seed=1)
    assert "2 along lat" in filled.input_grid
    assert (abs(filled["mean"].sel(lon=crop["lon"]) - expected) < 0.1).all()


def test_a_gaussian_grid_is_written_within_a_thirtieth_of_a_cell(tmp_path):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    cb.fill(on_globe(ground(shape=(48, 5)), lat), out=tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        _, centres = file.xy(np.arange(48), np.zeros(48))
    np.testing.assert_allclose(centres, lat, atol=np.diff(lat).mean() / 30)


@pytest.mark.parametrize(
    ("lat", "cause"),
    [
        (np.degrees(np.arctan(np.sinh(np.linspace(0.5, 1, 20)))), "not evenly spaced"),
        (np.r_[0:19, 1e8], "not evenly spaced|span"),
        (np.r_[0:19, np.nan], "missing"),
    ],
)
def test_lines_on_no_even_grid_are_refused(lat, cause):
    for use in (cb.fill, lambda image: cb.FieldModel("value ~ 1", image)):
        with pytest.raises(InputError, match=cause):
            use(on_globe(ground(), lat))


def test_a_stream_is_put_in_order_and_must_lack_no_line(rng):
    image = on_globe(ground(shape=(600, 40)), np.arange(600) / 10)
    with pytest.raises(InputError, match=r"missing between lat 0\.2 and 0\.4"):
        cb.FieldModel("value ~ 1", image.drop_isel(lat=3).chunk(), solver="window")
    shuffled = image.isel(lat=rng.permutation(600)).chunk()
    np.testing.assert_array_equal(with_coordinates(shuffled, None, None)["value"], image)


def test_a_covariate_one_cell_away_is_refused_across_the_date_line():
    lon = (np.arange(175.0, 186) + 180) % 360 - 180
    image = on_globe(ground(shape=(5, 11)), lon=lon)
    with pytest.raises(InputError, match="does not match"):
        cb.fill(image, covariates=image.assign_coords(lon=lon + 1))


@pytest.mark.parametrize("kind", ["tif", "nc"])
@pytest.mark.parametrize(("step", "decimals"), [(1 / 12, 2), (-1 / 120, 3), (1 / 24, 2)])
def test_an_even_grid_whose_coordinates_were_rounded(step, decimals, kind, tmp_path):
    exact = 40 + step * (np.arange(22) + 0.5)
    image = on_globe(ground(), lon=exact.round(decimals).astype("float32")).drop_isel(lon=5)
    filled = cb.fill(image, out=tmp_path / f"a.{kind}", crs="EPSG:4326")
    np.testing.assert_array_equal(filled["lon"], image["lon"])
    assert "1 along lon" in filled.input_grid
    name = tmp_path / "a.tif" if kind == "tif" else f"NETCDF:{tmp_path / 'a.nc'}:mean"
    with rasterio.open(name) as file:
        centres, _ = file.xy(np.zeros(22), np.arange(22))
    np.testing.assert_allclose(centres, exact, atol=0.51 * 10.0**-decimals, rtol=0)


def test_rounding_excuses_no_uneven_grid():
    stretched = (np.arange(22) / 12 + np.arange(22) ** 2 / 4000).round(2)
    with pytest.raises(InputError, match="not evenly spaced"):
        cb.fill(on_globe(ground(), lon=stretched))


@pytest.mark.parametrize("step", [0.01, 0.003, 0.002, 0.0015, 0.001, 0.0001])
def test_gdal_places_a_fine_grid_in_single_precision(step, tmp_path):
    lon = 170 + step * np.arange(24)
    cb.fill(on_globe(ground(shape=(6, 24)), lon=lon.astype("float32")), out=tmp_path / "a.nc")
    with rasterio.open(f"NETCDF:{tmp_path / 'a.nc'}:mean") as file:
        centres, _ = file.xy(np.zeros(24), np.arange(24))
    np.testing.assert_allclose(centres, lon, rtol=0, atol=np.spacing(np.float32(170)))
