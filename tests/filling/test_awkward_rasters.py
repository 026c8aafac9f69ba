"""Rasters that are rare, or that a file cannot hold; earlier runs' leavings; unused arguments."""

import json

import gdal_oracle as gdal
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio import Affine
from rasterio.control import GroundControlPoint

import cepstral_bayes as cb
from cepstral_bayes.cli import inspection, main
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.filling import rasters
from cepstral_bayes.filling.tiling import tiles
from cepstral_bayes.filling.tiling.checkpoints import Checkpoints

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning",
    "ignore::rasterio.errors.NotGeoreferencedWarning",
    "ignore:There is nothing to fill",  # These tests mask the gaps, so that nothing is fitted.
)
VALUES = 100.0 + np.arange(30).reshape(5, 6)
PLACE = Affine(10, 0, 700, 0, -10, 900)
EVERYWHERE = np.ones(VALUES.shape)


def image(values=VALUES, crs=3857):
    coords = {"y": 895.0 - 10 * np.arange(5), "x": 705.0 + 10 * np.arange(6)}
    return xr.DataArray(values.copy(), coords, ("y", "x"), name="v").rio.write_crs(crs)


def geotiff(path, values=VALUES, transform=PLACE, **more):
    bands = values.reshape(-1, *VALUES.shape)
    with rasterio.open(
        path, "w", "GTiff", 6, 5, len(bands), "EPSG:3857", transform, values.dtype, **more
    ) as file:
        file.write(bands)
    return path


def written(data, path, **options):
    cb.fill(data, out=path, **options)
    with rasterio.open(gdal.gdal_name(path, "mean")) as file:
        return file.transform, file.read(1)


@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.zarr"])
def test_a_missing_line_is_written_as_gaps_and_a_seam_is_closed(name, tmp_path):
    transform, values = written(image().drop_isel(x=2), tmp_path / name)
    assert transform == PLACE
    np.testing.assert_array_equal(values, np.where(np.arange(6) == 2, np.nan, VALUES))
    pacific = image(crs=4326).assign_coords(
        y=-np.arange(5.0), x=[177.0, 178, 179, -180, -179, -178]
    )
    transform, values = written(pacific.sortby("x"), tmp_path / f"b{name}")
    assert transform == Affine(1, 0, 176.5, 0, -1, 0.5)
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_a_lazy_result_is_read_back_in_the_inputs_own_order(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "MOST_AT_ONCE", 10)
    given = image().isel(x=[4, 5, 0, 1, 3]).T.chunk(3)
    filled = cb.fill(given, out=tmp_path / name)
    assert filled["mean"].chunks
    np.testing.assert_array_equal(filled["mean"], given)


def test_scanning_angles_become_metres(tmp_path):
    height = 35_786_023.0
    mapping = gdal.MAPPINGS["satellite"][1] | {"grid_mapping_name": "geostationary"}
    data = image().assign_coords(spatial_ref=((), 0, mapping))
    angles = {axis: (axis, data[axis].values / height, {"units": "rad"}) for axis in "xy"}
    assert written(data.assign_coords(angles), tmp_path / "a.tif")[0].almost_equals(PLACE)


def test_a_mask_in_metres_fits_an_image_in_kilometres():
    gappy = image(np.where(VALUES == 107, np.nan, VALUES))
    in_km = gappy.assign_coords({a: (a, gappy[a].values / 1000, {"units": "km"}) for a in "xy"})
    filled = cb.fill(in_km, mask=image(VALUES == 107)[::-1])
    np.testing.assert_array_equal(filled["mean"], gappy)


def test_what_cannot_be_placed_is_refused_by_its_cause(tmp_path):
    points = [GroundControlPoint(r, c, 3 * c, -2 * r) for r, c in [(0, 0), (5, 0), (0, 6)]]
    by_points = geotiff(tmp_path / "points.tif", transform=None, gcps=points)
    quarter = geotiff(tmp_path / "quarter.tif", transform=PLACE @ Affine.rotation(90))
    rasterio.shutil.copy(quarter, tmp_path / "quarter.nc", driver="netCDF")
    with rioxarray.open_rasterio(quarter) as turned:
        uneven = turned.isel(x=[0, 1, 4]).load()
    lat, lon = (xr.Variable(("j", "i"), VALUES / divisor) for divisor in (3, 5))
    swath = xr.DataArray(VALUES, {"lat": lat, "lon": lon}, ("j", "i"))
    unknown = image().assign_coords(spatial_ref=((), 0, {"grid_mapping_name": "flat_earth"}))
    for data, cause in [
        (by_points, "ground control points"),
        (tmp_path / "quarter.nc", "right angle"),
        (uneven, "no longer evenly spaced"),
        (swath, "curvilinear"),
        (unknown, "flat_earth"),
    ]:
        with pytest.raises(InputError, match=cause):
            cb.fill(data, out=tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()


def test_unsigned_limits_and_gaps_by_path_and_by_xarray(tmp_path):
    stored = (VALUES + 120).astype("uint8")
    attrs = {"_Unsigned": "true", "missing_value": np.int8(-35), "valid_max": np.int8(-8)}
    image(stored.view("int8")).assign_attrs(attrs).to_netcdf(path := tmp_path / "a.nc")
    expected = np.where((stored == 221) | (stored > 248), np.nan, stored)
    np.testing.assert_array_equal(cb.read(path)["v"], expected.ravel())
    for form in (path, xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)):
        np.testing.assert_array_equal(cb.fill(form, mask=EVERYWHERE)["mean"], expected)


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
def test_each_band_has_its_own_scale_and_offset(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.array([VALUES, VALUES], "int16"))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (2.0, 0.5), (0.0, -3.0)
    np.testing.assert_array_equal(cb.read(path, band=2)["value"], VALUES.ravel() / 2 - 3)
    with rioxarray.open_rasterio(path) as bands:
        np.testing.assert_array_equal(cb.fill(bands.sel(band=2))["mean"], VALUES / 2 - 3)


def test_an_undeclared_no_data_value_is_refused_until_it_is_named(tmp_path):
    holed = np.where(VALUES == 107, -32768, VALUES)
    path, out = geotiff(tmp_path / "a.tif", holed.astype("int16")), tmp_path / "out.tif"
    for options in ({"data": path}, {"data": holed}, {"data": image(), "covariates": path}):
        with pytest.raises(InputError, match="holds -32768"):
            cb.fill(**options)
    mask = geotiff(tmp_path / "mask.tif", EVERYWHERE)
    for flag, expected in [("--no-data=-32768", np.nan), ("--no-data=none", -32768)]:
        assert main(["fill", str(path), str(out), "--overwrite", f"--mask={mask}", flag]) == 0
        np.testing.assert_array_equal(gdal.cells_of(out).values[6:9], [106, expected, 108])


def test_a_checkpoint_serves_only_the_same_data_and_only_if_it_is_whole(tmp_path, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    out, store = tmp_path / "out.nc", Checkpoints(tmp_path / "out.nc")
    swapped = VALUES[::-1]  # the same counts and sums
    with monkeypatch.context() as patch:
        patch.setattr(rasters, "write_raster", killed)
        for values in (VALUES, swapped):
            with pytest.raises(KeyboardInterrupt):
                cb.fill(image(values), out=out)
    saved = list(store.folder.iterdir())
    assert len(saved) == 2
    for path in saved:
        path.write_bytes(path.read_bytes()[:50])
    np.testing.assert_array_equal(cb.fill(image(swapped), out=out)["mean"], swapped)


def test_layers_with_zoned_dates_and_a_flat_layer(tmp_path):
    dates = pd.date_range("2022-07-01 02:00", periods=2, tz="Europe/Madrid", name="time")
    stack = xr.concat([image(), image() + 1], dates)
    cb.fill(stack, layer="time", out=tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc")["time"][0] == np.datetime64("2022-07-01")
    assert (cb.fill(np.where(VALUES == 107, np.nan, 4.5))["mean"] == 4.5).all()


def test_no_argument_is_silently_ignored(tmp_path):
    path = geotiff(tmp_path / "a.tif")
    for options, cause in [
        ({"variable": "w"}, "single array"),
        ({"crs": "EPSG:4326"}, "for data that have none"),
    ]:
        with pytest.raises(InputError, match=cause):
            cb.fill(image(), **options)
    with pytest.warns(UserWarning, match="overwrite has no effect"):
        cb.fill(np.where(VALUES == 107, np.nan, 4.5), overwrite=True)
    (table := tmp_path / "a.csv").write_text("row,col,y\n1,1,2.5\n1,2,3.5\n2,1,4.5\n2,2,1.5\n")
    for file, options in [
        (path, {"sheet": 0}),
        (path, {"decimal": ","}),
        (table, {"empty_rows": "gaps"}),
    ]:
        with pytest.warns(UserWarning, match=f"{next(iter(options))} .* has no effect"):
            cb.read(file, **options)
    with pytest.raises(InputError, match=r"band .* does not apply"):
        cb.read(table, band=1)
    with pytest.raises(InputError, match="is for a matrix"):
        cb.read(table, labels="rows", layout="table")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("study fit --beta 1 2 --out", "--beta goes with --spectrum"),
        ("study fit --calibration --shapes 9 --out", "Leave out --shapes"),
        ("study fit --beta 0 --out", "--beta goes with --spectrum"),
        ("inspect --example wheat --band 2 --sheet", "does not apply to the bundled example"),
    ],
)
def test_a_flag_that_could_do_nothing_is_refused(command, cause, tmp_path, capsys):
    assert main([*command.split(), str(tmp_path / "new")]) == 2
    assert cause in capsys.readouterr().err


def test_no_data_has_the_gaps_of_a_large_raster_counted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(inspection, "STREAM_ABOVE", 10)
    path = geotiff(tmp_path / "a.tif")
    assert main(["inspect", str(path), "--no-data=101", "--no-data=102", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["gaps"] == {"value": 2} and rasterio.CRS.from_wkt(facts["crs"]) == 3857


def test_covariates_that_change_no_prediction_are_told_of():
    model = cb.FieldModel("v ~ 1", image(), cb.Cepstral(0, [0.0]))
    idata = model.sample(2, chains=1, compute_convergence_checks=False)
    with pytest.warns(DataWarning, match="changes no cell"):
        model.predict(idata, covariates=pd.DataFrame({"y": [895], "x": [705], "slope": [1.0]}))
