"""Bounds, distances, the globe, class codes, and what a result keeps of its input."""

import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.fill
import rasterio.shutil
import xarray as xr
from scipy import ndimage

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import ApproximationWarning, DataWarning, InputError
from cepstral_bayes.filling.tiling import tiles

PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def field(rng, shape=(36, 40), blur=2.0):
    values = ndimage.gaussian_filter(rng.normal(size=shape), blur, mode="wrap")
    return values / values.std() + rng.normal(0, 0.05, shape)


def geotiff(path, bands, **profile):
    count, rows, cols = bands.shape
    file = rasterio.open(
        path, "w", "GTiff", cols, rows, count, "EPSG:32630", PLACE, bands.dtype, **profile
    )
    file.write(bands)
    return file


@pytest.fixture
def cover(rng):
    return np.where(field(rng) > 0.6, np.nan, np.clip(50 + 70 * field(rng), 0, 100))


@pytest.mark.slow
def test_bounds_clip_the_mean_and_default_to_the_valid_range(cover, tmp_path):
    free = cb.fill(cover, random_seed=1)["mean"]
    assert free.min() < 0 and free.max() > 100
    bounded = cb.fill(cover, bounds=(0, None), random_seed=1)["mean"]
    np.testing.assert_array_equal(bounded, np.maximum(free, 0))
    packed = np.nan_to_num(np.rint((cover + 10) * 50), nan=-1).astype("int16")
    attrs = {"scale_factor": 0.02, "add_offset": -10.0, "_FillValue": np.int16(-1)}
    attrs["valid_range"] = np.int16([500, 5500])
    xr.DataArray(packed, dims=("y", "x"), attrs=attrs, name="cover").to_netcdf(tmp_path / "a.nc")
    for form in (tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")):
        mean = cb.fill(form, random_seed=1)["mean"]
        assert (mean.min(), mean.max()) == (mean.valid_min, mean.valid_max) == (0, 100)
    with pytest.warns(DataWarning, match="past the bounds"):
        single = cb.fill(cover.astype("float32"), bounds=(0.7, 99.9))["mean"].values
    filled = single[np.isnan(cover)].astype(float)
    assert filled.min() >= 0.7 and filled.max() <= 99.9 and single.max() == 100


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (1, 0)},
        {"bounds": 0},
        {"bounds": (np.nan, 1)},
        {"max_distance": 0},
        {"max_distance": "far"},
    ],
)
def test_senseless_limits_are_refused(cover, options):
    with pytest.raises(InputError, match=next(iter(options))):
        cb.fill(cover, **options)


@pytest.mark.parametrize("tiled", [False, True])
def test_max_distance_leaves_the_gaps_that_gdal_leaves(rng, tiled, monkeypatch):
    if tiled:
        for name, value in {"MOST_AT_ONCE": 100, "TILE": 32, "SAMPLE": 32}.items():
            monkeypatch.setattr(tiles, name, value)
    image = field(rng, (48, 60))
    image[20:40, 22:45] = np.nan
    theirs = rasterio.fill.fillnodata(image.copy(), np.isfinite(image), max_search_distance=4)
    ours = cb.fill(np.nan_to_num(image, nan=-9999), no_data=-9999, max_distance=4, random_seed=1)
    assert np.isnan(theirs).any()
    for name in ("mean", "sd"):
        np.testing.assert_array_equal(np.isnan(ours[name]), np.isnan(theirs))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["whole", "tiles", "a repeated column", "westwards"])
def test_a_global_grid_wraps_round(rng, form, monkeypatch):
    truth = field(rng, (36, 90), 3.0)
    gaps = np.zeros(truth.shape, bool)
    gaps[5:30, :3] = True
    coords = {"lat": np.linspace(-87.5, 87.5, 36), "lon": np.arange(0, 360, 4.0)}
    globe = xr.DataArray(np.where(gaps, np.nan, truth), coords)
    inside = cb.fill(globe.roll(lon=45).drop_vars("lon"), random_seed=1, draws=64).roll(lon=-45)
    if form == "tiles":
        for name, value in {"MOST_AT_ONCE": 100, "TILE": 48, "SAMPLE": 36}.items():
            monkeypatch.setattr(tiles, name, value)
    elif form == "a repeated column":
        globe = xr.concat([globe, globe[:, :1].assign_coords(lon=[360.0])], "lon")
    filled = cb.fill(
        globe[:, ::-1] if form == "westwards" else globe, random_seed=1, draws=64
    ).sortby("lon")
    at_seam, sd = filled["mean"].values[:, :90][gaps], inside["sd"].values[gaps]
    assert np.sqrt(np.mean(((at_seam - inside["mean"].values[gaps]) / sd) ** 2)) < 0.4
    assert filled["sd"].values[:, :90][gaps].mean() == pytest.approx(sd.mean(), rel=0.25)
    if form == "a repeated column":
        np.testing.assert_array_equal(filled["mean"][:, 0], filled["mean"][:, -1])


@pytest.mark.slow
def test_class_codes_are_never_silently_averaged(rng):
    gaps = field(rng, (60, 60)) > 1
    few = 10.0 * np.digitize(field(rng, (60, 60)), [-1, 0, 1])
    many = rng.permutation(400)[:36].reshape(6, 6).repeat(10, 0).repeat(10, 1)
    for codes in (few, many):
        with pytest.warns(DataWarning, match="class codes"):
            cb.fill(np.where(gaps, np.nan, codes))
    declared = xr.DataArray(np.where(gaps, np.nan, few), attrs={"flag_meanings": "wood town"})
    with pytest.raises(InputError, match="class codes"):
        cb.fill(declared)
    heights = np.rint(8 * field(rng, (60, 60), 5))
    for measured, bounds in [(heights, None), (few == 10, (0, 1))]:
        assert cb.fill(np.where(gaps, np.nan, measured), bounds=bounds)["mean"].notnull().all()


@pytest.mark.slow
def test_a_geotiffs_descriptions_units_and_tags_are_kept(cover, tmp_path):
    with geotiff(tmp_path / "in.tif", np.array([cover, cover / 2, cover / 3], "float32")) as file:
        file.descriptions, file.units = ("red", "green", "heat"), ("%", "%", "K")
        file.update_tags(SENSOR="OLI")
        for band in file.indexes:
            file.update_tags(band, WAVELENGTH=100 * band, STATISTICS_MEAN=1)
    options = ["--layer", "band", "--at", "3", "2", "--bounds", "0", "none", "--max-distance", "9"]
    assert main(["fill", str(tmp_path / "in.tif"), str(tmp_path / "out.tif"), *options]) == 0
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions == ("heat", "green", "heat sd", "green sd")
        assert file.units == ("K", "%", "K", "%") and file.tags()["SENSOR"] == "OLI"
        assert [file.tags(band)["WAVELENGTH"] for band in (1, 2)] == ["300", "200"]
        assert "STATISTICS_MEAN" not in file.tags(1) and np.nanmin(file.read(1)) == 0
    cb.fill(tmp_path / "in.tif", layer="band", at=[1, 3], out=tmp_path / "out.nc")
    assert xr.load_dataset(tmp_path / "out.nc")["mean"].long_name == ["red", "heat"]


@pytest.mark.parametrize("kind", ["nc", "zarr"])
def test_a_datasets_names_and_attributes_are_kept(cover, tmp_path, kind):
    attrs = {"units": "%", "standard_name": "cloud_area_fraction", "comment": "daytime"}
    data = xr.Dataset(
        {"clt": (("y", "x"), cover, attrs | {"actual_range": [0, 1]})}, attrs={"title": "Sky"}
    )
    cb.fill(data, out=tmp_path / f"out.{kind}")
    written = xr.load_dataset(tmp_path / f"out.{kind}")
    assert written["mean"].attrs == attrs | {"long_name": "clt"} and written.title == "Sky"
    assert written["sd"].standard_name == "cloud_area_fraction standard_error"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "name"), [("VRT", "a.vrt"), ("GSAG", "a.grd"), ("SAGA", "a.sdat"), ("RST", "a.rst")]
)
def test_other_formats_of_gdals_are_filled_alike(cover, tmp_path, driver, name):
    stored = np.nan_to_num(cover, nan=-99999).astype("float32")
    geotiff(tmp_path / "in.tif", stored[None], nodata=-99999).close()
    rasterio.shutil.copy(tmp_path / "in.tif", tmp_path / name, driver=driver)
    expected, found = (cb.fill(tmp_path / one, random_seed=1) for one in ("in.tif", name))
    np.testing.assert_allclose(found["mean"], expected["mean"], atol=0.05)
    np.testing.assert_allclose(found["x"], expected["x"])


def test_a_raster_inside_an_archive(cover, tmp_path):
    geotiff(tmp_path / "in.tif", np.nan_to_num(cover)[None]).close()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "in.tif", "in.tif")
    found = cb.fill(f"/vsizip/{tmp_path}/a.zip/in.tif")
    np.testing.assert_array_equal(found["mean"][0], np.nan_to_num(cover))


def test_one_no_data_value_does_not_hide_another(cover):
    with pytest.warns(DataWarning, match="leaves a suspect value as data.*-9999"):
        cb.fill(np.nan_to_num(cover, nan=-9999), no_data=-999)
    lowest = np.nan_to_num(cover.astype("float32"), nan=np.finfo("float32").min)
    np.testing.assert_array_equal(cb.fill(lowest, no_data=-3.4e38)["sd"] > 0, np.isnan(cover))


def test_a_dry_corner_is_no_proof_of_a_dry_day():
    with pytest.warns(ApproximationWarning, match="only 4% of it"):
        cb.fill(np.pad(np.zeros((6, 6)), (0, 24), constant_values=np.nan))
