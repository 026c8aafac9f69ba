"""Rasters mean what CF and GDAL say, as a file, as an xarray object and as a stream."""

import numpy as np
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning
from cepstral_bayes.model import problem_of

KNOWN = cb.Cepstral(0, [0.0])
STORED = np.random.default_rng(0).integers(1000, 1400, (40, 36)).astype("int16")
PACKED = {"scale_factor": 0.02, "add_offset": 250.0}


def raster(values, lon=None, **attrs):
    lon = 10.0 + np.arange(values.shape[1]) if lon is None else lon
    coords = {"lat": 60.0 - np.arange(len(values)), "lon": lon}
    return xr.DataArray(values, coords, name="t", attrs=attrs)


def response(data, **options):
    return problem_of(cb.FieldModel("t ~ 1", data, KNOWN, **options)).sites[0].response


@pytest.mark.parametrize("packing", [{}, PACKED])
@pytest.mark.parametrize(
    ("gap", "attrs"),
    [
        (-7, {"_FillValue": np.int16(-7)}),
        (-7, {"missing_value": np.int16(-7)}),
        (0, {"nodata": 0}),
        (999, {"valid_min": np.int16(1000)}),
        (1400, {"valid_max": np.int16(1399)}),
        (-1, {"valid_range": np.array([1000, 1399], "int16")}),
    ],
)
def test_every_way_to_declare_a_gap_in_every_form(gap, attrs, packing, tmp_path):
    stored = STORED.copy()
    stored[2, 3:6] = gap
    expected = np.where(stored == gap, np.nan, 0.02 * stored + 250 if packing else stored)
    data = raster(stored, **attrs, **packing)
    data.to_netcdf(path := tmp_path / "a.nc")
    for form in (data, data.chunk(16), xr.load_dataset(path), cb.read(path)):
        np.testing.assert_allclose(response(form), expected, rtol=1e-7)


def test_unsigned_bytes_a_range_in_real_units_and_a_stored_no_data_value(tmp_path):
    small = (STORED % 200).astype("uint8")
    np.testing.assert_array_equal(response(raster(small.view("int8"), _Unsigned="true")), small)
    limited = raster(STORED, valid_range=np.array([270.0, 277.01]), **PACKED)
    np.testing.assert_array_equal(np.isnan(response(limited)), STORED > 1350)
    raster(STORED, **PACKED).to_netcdf(tmp_path / "a.nc")
    found = response(cb.read(tmp_path / "a.nc", no_data=1234))
    np.testing.assert_array_equal(np.isnan(found), STORED == 1234)


def test_a_stream_is_unpacked_once_and_its_bounds_are_no_layer():
    data = raster(STORED, **PACKED).to_dataset()
    data["edges"] = (("lat", "side"), np.zeros((40, 2)))
    data["lat"].attrs["bounds"] = "edges"
    problem = problem_of(cb.FieldModel("t ~ 1", data.chunk(16), KNOWN, solver="window"))
    assert problem.raster is not None
    assert problem.scales.mean == pytest.approx(0.02 * STORED.mean() + 250)


@pytest.mark.parametrize(
    "lon", [np.arange(-20.0, 16) % 360, (np.arange(160.0, 196) + 180) % 360 - 180]
)
def test_a_region_across_a_seam_is_one_piece_however_it_is_sorted(lon, tmp_path):
    data = raster(STORED, lon)
    table = data.to_dataframe().reset_index()
    table.to_csv(tmp_path / "a.csv", index=False)
    for form in (data, data.sortby("lon")):
        np.testing.assert_array_equal(response(form), STORED)
    for form in (table, cb.read(tmp_path / "a.csv")):
        np.testing.assert_array_equal(response(form), STORED[::-1])
    with pytest.warns(DataWarning, match="all round the globe"):
        response(raster(STORED, 10.0 * np.arange(36)))


@pytest.mark.parametrize("step", [1 / 3600, 1 / 20_000])
def test_single_precision_coordinates(step):
    data = raster(STORED, (170.3 + step * np.arange(36)).astype("float32"))
    np.testing.assert_array_equal(response(data), STORED)


def test_axes_known_by_their_attributes_in_a_file_with_any_calendar(tmp_path):
    data = raster(STORED).rename(lat="rlat", lon="rlon").T.expand_dims(time=[0.5, 1.5])
    data["rlat"].attrs["axis"], data["rlon"].attrs["standard_name"] = "Y", "grid_longitude"
    data["time"].attrs.update(units="months since 0-1-1", calendar="360_day")
    data.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_array_equal(response(cb.read(tmp_path / "a.nc", band=2)), STORED)


def test_a_turned_raster_keeps_its_place_on_the_map(tmp_path):
    import rasterio

    turned = rasterio.Affine(24, 18, 4e5, 18, -24, 5e6)
    layout = {"height": 40, "width": 36, "count": 1, "dtype": "int16", "crs": "EPSG:32633"}
    with rasterio.open(tmp_path / "a.tif", "w", transform=turned, **layout) as file:
        file.write(STORED, 1)
        file.write_mask(STORED > 1010)
    model = cb.FieldModel("value ~ 1", cb.read(tmp_path / "a.tif"), KNOWN)
    idata = model.sample(10, compute_convergence_checks=False)
    found = model.predict(idata, extend=(2, 1), max_draws=4)
    np.testing.assert_array_equal(
        found["observed"][2:-2, 1:-1], np.where(STORED > 1010, STORED, np.nan)
    )
    placed = rasterio.Affine.from_gdal(*map(float, found["spatial_ref"].GeoTransform.split()))
    assert placed @ (1, 2) == pytest.approx(turned @ (0, 0))


def test_an_esri_grid_has_no_thousands_separator(tmp_path):
    head = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    (tmp_path / "a.asc").write_text(head + "1.250 900\n2.500 800\n")
    assert cb.read(tmp_path / "a.asc")["value"].tolist() == [1.25, 900, 2.5, 800]
