"""Metadata that an object has lost, or that a file spells in an unusual way."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio import Affine

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning",
    "ignore::rasterio.errors.NotGeoreferencedWarning",
    "ignore:There is nothing to fill",  # These tests mask the gaps, so that nothing is fitted.
)
VALUES = 100 + np.arange(30, dtype="int16").reshape(5, 6)
PLACE = Affine(10, 0, 7000, 0, -10, 900)
EVERYWHERE = np.ones(VALUES.shape)
GEOSTATIONARY = "+proj=geos +h=35786023 +ellps=WGS84"


def image(values=VALUES, crs=3857, units=None, size=1.0):
    attrs = {} if units is None else {"units": units}
    lines = {"y": 895.0 - 10 * np.arange(5), "x": 7005.0 + 10 * np.arange(6)}
    coords = {name: (name, line / size, attrs) for name, line in lines.items()}
    coords["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()}
    return xr.DataArray(values, coords, ("y", "x"), name="v")


def geotiff(path, values=VALUES, tags=(), crs="EPSG:3857", transform=PLACE, **more):
    bands = values.reshape(-1, *values.shape[-2:])
    count, rows, cols = bands.shape
    with rasterio.open(
        path, "w", "GTiff", cols, rows, count, crs, transform, values.dtype, **more
    ) as file:
        file.write(bands)
        for band, of_band in enumerate(tags, 1):
            file.update_tags(band, **of_band)
    return path


def opened(path, **how):
    with rioxarray.open_rasterio(path, **how) as data:
        return data.load()


def values_of(data, **options):
    """With the gaps left as they are, so that nothing is fitted."""
    return cb.fill(data, mask=EVERYWHERE, progressbar=False, **options)["mean"].values.squeeze()


def assert_placed(data, folder):
    cb.fill(data, out=folder / "out.tif")
    with rasterio.open(folder / "out.tif") as file:
        np.testing.assert_allclose(file.transform[:6], PLACE[:6], atol=1e-6)
        np.testing.assert_array_equal(file.read(1), VALUES)


@pytest.mark.parametrize("scale", [0.02, 1.125])
@pytest.mark.parametrize("kind", ["nc", "zarr", "tif"])
def test_a_packed_range_blanks_nothing_once_the_packing_is_forgotten(kind, scale, tmp_path):
    path = tmp_path / f"a.{kind}"
    if kind == "tif":
        with rasterio.open(geotiff(path, tags=[{"valid_range": "{100,128}"}]), "r+") as file:
            file.scales = [scale]
        data = opened(path, mask_and_scale=True)
    elif kind == "nc":
        image().assign_attrs(valid_range=np.int16([100, 128]), scale_factor=scale).to_netcdf(path)
        data = xr.load_dataarray(path)
    else:
        packed = image().assign_attrs(valid_range=[100, 128], scale_factor=scale)
        packed.to_zarr(path, consolidated=False)
        data = xr.load_dataarray(path, engine="zarr", consolidated=False)
    masked = data.where(data > 0)
    masked.encoding = {}
    with pytest.warns(DataWarning, match="100 to 128, is not applied"):
        np.testing.assert_allclose(values_of(masked), VALUES * scale, 1e-6)
    masked.encoding = data.encoding
    np.testing.assert_allclose(
        values_of(masked), np.where(VALUES > 128, np.nan, VALUES * scale), 1e-6
    )


@pytest.mark.parametrize("limit", [128, np.float32(128)])
def test_a_range_that_was_never_packed_is_applied(limit):
    found = values_of(image(VALUES - 0.5).assign_attrs(valid_max=limit))
    np.testing.assert_array_equal(np.isnan(found), VALUES == 129)


@pytest.mark.parametrize("names", [("north", "east"), ("YDim:grid", "XDim:grid"), ("N", "E")])
def test_axes_in_x_y_order_are_known_by_name(names, tmp_path):
    assert_placed(image().rename(y=names[0], x=names[1]).T, tmp_path)


@pytest.mark.parametrize("told_by", ["rioxarray", "transform"])
def test_axes_of_any_name_are_known_by_other_means(told_by, tmp_path):
    data = image().rename(y="a", x="b").T
    if told_by == "rioxarray":
        data = data.rio.set_spatial_dims("b", "a")
    else:
        data["spatial_ref"].attrs["GeoTransform"] = "6980 10 0 930 0 -10"
    assert_placed(data, tmp_path)


def test_axes_that_nothing_tells_apart_draw_a_warning(tmp_path):
    with pytest.warns(DataWarning, match="'a' is taken as y"):
        assert_placed(image().rename(y="a", x="b"), tmp_path)


@pytest.mark.parametrize(
    ("crs", "units", "size"),
    [
        (3857, "100 km", 1e5),
        (3857, "1e3 Meters", 1e3),
        (2263, "US survey foot", 1),
        (2263, "0.30480060960121924 metre", 1),
        (GEOSTATIONARY, "degrees", np.radians(35_786_023)),
    ],
)
def test_coordinates_are_converted_from_their_units(crs, units, size, tmp_path):
    assert_placed(image(crs=crs, units=units, size=size), tmp_path)


@pytest.mark.parametrize(("crs", "units"), [(3857, "furlong"), (3857, "degrees"), (2263, "m")])
def test_units_that_cannot_be_converted_draw_a_warning(crs, units):
    with pytest.warns(DataWarning, match=f"is in '{units}'"):
        cb.fill(image(crs=crs, units=units, size=100))


def test_a_crs_without_a_transform_draws_a_warning(tmp_path):
    data = opened(geotiff(tmp_path / "a.tif", transform=None))
    with pytest.warns(DataWarning, match="GDAL found no transform"):
        cb.fill(data, out=tmp_path / "lost.tif")
    assert_placed(data.assign_coords(x=image().x.values, y=image().y.values), tmp_path)


def test_a_mask_whose_mark_is_its_no_data_value(tmp_path):
    marked = VALUES < 104
    data = image(np.where(marked, np.nan, 1.0))

    def unfilled(mask):
        return np.isnan(cb.fill(data, mask=mask)["mean"])

    path = geotiff(tmp_path / "a.tif", (255 * marked).astype("uint8"), nodata=255)
    for mask in (path, opened(path), opened(path, masked=True)):
        with pytest.warns(DataWarning, match="only 0 and its no-data value, 255"):
            np.testing.assert_array_equal(unfilled(mask), marked)
    with pytest.warns(DataWarning, match="masks nothing"):
        assert not unfilled(np.where(marked, np.nan, 0)).any()
    burnt = geotiff(tmp_path / "b.tif", np.where(VALUES == 100, 1, 255).astype("uint8"), nodata=255)
    np.testing.assert_array_equal(unfilled(burnt), VALUES == 100)


@pytest.mark.parametrize("text", ["102, 65535", "102 65535", "[102. 200.]"])
def test_a_range_in_a_tag(text, tmp_path):
    path = geotiff(tmp_path / "a.tif", tags=[{"valid_range": text}])
    for form in (path, opened(path)):
        np.testing.assert_array_equal(np.isnan(values_of(form)), VALUES < 102)


def test_a_range_that_cannot_be_read_draws_a_warning():
    with pytest.warns(DataWarning, match="not two numbers"):
        cb.fill(image().assign_attrs(valid_range="0-100"))


def test_each_band_has_its_own_tags(tmp_path):
    tags = [
        {"scale_factor": 2, "valid_min": 103, "_FillValue": 110},
        {"add_offset": 7, "valid_min": 101, "_FillValue": 110},
    ]
    path = geotiff(tmp_path / "a.tif", np.array([VALUES, VALUES]), tags)
    expected = np.where((VALUES < 101) | (VALUES == 110), np.nan, VALUES + 7)
    np.testing.assert_array_equal(cb.read(path, band=2)["value"], expected.ravel())
    with pytest.warns(DataWarning, match="differ in their valid_min"):
        assert values_of(path, layer="band")[:, 0, 0].tolist() == [200, 107]
    with pytest.warns(DataWarning, match="only as a tag"):
        assert values_of(opened(path).sel(band=1))[-1, -1] == 129


def test_an_alpha_band_is_no_layer(tmp_path):
    bands = np.array([VALUES, 255 * (VALUES > 101)], "uint8")
    data = opened(geotiff(tmp_path / "a.tif", bands, alpha="YES"), mask_and_scale=True)
    expected = np.where(VALUES > 101, VALUES, np.nan)
    np.testing.assert_array_equal(values_of(data), expected)
    np.testing.assert_array_equal(values_of(data.to_dataset(name="v"), layer="band"), expected)
    np.testing.assert_array_equal(values_of(data.sel(band=[2])), bands[1])


def test_a_word_is_no_no_data_value_of_a_numeric_raster(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.where(VALUES == 107, -9999, VALUES))
    holed = opened(path).assign_attrs(no_data="abc")
    for read in (lambda: cb.read(path, no_data="abc"), lambda: cb.fill(holed)):
        with (
            pytest.warns(UserWarning, match="'abc'.*has no effect"),
            pytest.raises(InputError, match="holds -9999"),
        ):
            read()


def test_a_word_is_a_no_data_value_of_a_table(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("row,col,v\n1,1,5\n1,2,abc\n1,3,5\n2,1,5\n2,2,5\n2,3,5\n")
    assert main(["fill", str(tmp_path / "a.csv"), str(tmp_path / "a.nc"), "--no-data=abc"]) == 0
    assert "no effect" not in capsys.readouterr().err


def test_one_row_without_a_crs_keeps_its_place(tmp_path):
    path = geotiff(tmp_path / "a.tif", VALUES[:1], crs=None)
    cb.fill(path, out=tmp_path / "a.nc")
    with rasterio.open(f"NETCDF:{tmp_path / 'a.nc'}:mean") as file:
        assert (file.transform, file.crs) == (PLACE, None)
    with pytest.warns(DataWarning, match="single row"):
        cb.fill(path, out=tmp_path / "a.zarr")


def test_a_layer_that_is_not_found_is_explained():
    stack = image().expand_dims(time=pd.to_datetime(["2020-01-03", "2020-01-01", "2020-01-02"]))
    with pytest.raises(InputError, match=r"from 2020-01-01\S* to 2020-01-03"):
        cb.fill(stack, layer="time", at="2021-01-01")
    with pytest.raises(InputError, match="sortby"):
        cb.fill(stack, layer="time", at=slice("2019-12-01", "2020-02-01"))
    days = "time", [58, 59, 60], {"units": "days since 2000-01-01", "calendar": "360_day"}
    with pytest.raises(InputError, match="360_day calendar, and were not read as dates"):
        cb.fill(stack.assign_coords(time=days), layer="time", at="2000-02-30")
