"""Values that are not what they seem: undeclared codes, real zeros, angles and repeats."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from scenery import cloud, ground, observed, on_map, tiff
from scipy import ndimage

import cepstral_bayes as cb
from cepstral_bayes.data.rasters.no_data import Suspects, suspects_in
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.filling.directions import circle_of
from cepstral_bayes.filling.io.resampling import warn_of_resampling

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
SHAPE = (40, 44)


def limits(dtype):
    info = np.iinfo(dtype) if np.dtype(dtype).kind in "iu" else np.finfo(dtype)
    return [(dtype, info.min), (dtype, info.max)]


CODES = [
    *(pair for dtype in ("u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8") for pair in limits(dtype)),
    *(("f4", code) for code in (2**31 - 1, -(2**31), -3.4e38, 1e20, -999999, -9999, -1, 0)),
    *(("i2", code) for code in (-3000, -28672, 20000, -8888)),
]


@pytest.mark.parametrize(("dtype", "code"), CODES)
def test_an_undeclared_code_is_named_and_the_advice_makes_it_a_gap(dtype, code):
    values = (120 + 20 * ground()).astype(dtype)
    values[cloud()] = code
    with pytest.raises((InputError, DataWarning), match="no data") as told:
        cb.fill(values)
    advised = str(told.value).partition("no_data=")[2].split()[0]
    with pytest.warns(DataWarning, match="nothing to fill"):
        filled = cb.fill(values, no_data=advised, mask=cloud())
    np.testing.assert_array_equal(np.isnan(filled["mean"]), cloud())
    np.testing.assert_array_equal(cb.fill(values, no_data="none")["mean"], values)


def test_codes_are_found_near_and_among_the_values_in_any_layout():
    for seed in range(10):
        level = ground(seed, SHAPE, 3)
        for values in (np.exp(7 + level), 3 + level, np.rint(300 + 80 * level)):
            coded = np.where(cloud(seed + 50, SHAPE), 0, values)
            assert suspects_in(xr.DataArray(coded)).likely == 0
    assert suspects_in(xr.DataArray(coded).chunk(25)).likely == 0
    with pytest.warns(DataWarning, match="hold 0"):
        cb.fill(on_map(np.array([values, coded]), z=[1, 2]).transpose(..., "z"), layer="z")


def real_extremes(seed):
    level = ground(seed, SHAPE, 1 + seed % 4)
    rng = np.random.default_rng(seed)
    rain = np.maximum(level, 0) ** 2
    return {
        "rain": rain,
        "rain above a threshold": np.where(rain < 0.1, 0, rain),
        "a coast": np.rint(np.maximum(200 * level, 0)),
        "saturated": np.rint(np.clip(180 + 70 * level, 0, 255)),
        "cover": np.clip(50 + 70 * level, 0, 100),
        "counts": rng.poisson(np.exp(1 + level)),
        "whole degrees": np.rint(6 * level),
        "noise": rng.integers(0, 256, SHAPE),
    }


def test_real_extremes_are_no_codes_nor_angles_nor_repeats():
    for seed in range(24):
        for kind, values in real_extremes(seed).items():
            assert suspects_in(xr.DataArray(values)) == Suspects(), (kind, seed)
            assert circle_of(360 * values / values.max(), {}, None) is None, (kind, seed)
            warn_of_resampling([values.astype(float)])


def test_a_code_under_the_mask_is_no_concern():
    values = np.where(cloud(), 0, 280 + ground())
    with pytest.warns(DataWarning, match="nothing to fill"):
        np.testing.assert_array_equal(cb.fill(values, mask=cloud())["mean"], values)


def test_real_zeros_that_are_declared_gaps(tmp_path):
    rain = real_extremes(2)["rain"]
    path = tiff(tmp_path / "rain.tif", rain, nodata=0)
    with pytest.raises(DataWarning, match="zeros may be real"):
        cb.fill(path)
    np.testing.assert_array_equal(observed(cb.fill(path, ignore="no_data")), rain)


@pytest.mark.parametrize("factor", [1.5, 2, 3, 6])
@pytest.mark.parametrize("whole", [False, True])
def test_a_band_resampled_by_nearest_neighbour(factor, whole):
    coarse = 20 * ground(1, (30, 30))
    fine = ndimage.zoom(np.rint(coarse) if whole else coarse, factor, order=0)
    with pytest.raises(DataWarning, match="resampled"):
        cb.fill(np.where(cloud(shape=fine.shape), np.nan, fine))


@pytest.mark.parametrize("factor", [3, 4, 6])
def test_a_band_that_gdal_interpolated(factor, tmp_path):
    with rasterio.open(tiff(tmp_path / "a.tif", ground().astype("float32"))) as file:
        shape = factor * file.height, factor * file.width
        fine = file.read(1, out_shape=shape, resampling=rasterio.enums.Resampling.bilinear)
    with pytest.raises(DataWarning, match=r"midway.*resampled"):
        cb.fill(np.where(cloud(shape=shape), np.nan, fine))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("attrs", "start", "turn"),
    [
        ({"standard_name": "wind_from_direction", "units": "degree"}, 0, 360),
        ({"long_name": "Aspect", "units": "radians"}, -np.pi, 2 * np.pi),
        ({}, 0, 360),
    ],
)
def test_directions_are_filled_as_well_as_if_they_had_no_cut(attrs, start, turn, recwarn):
    unwrapped = turn / 10 * ground(2, SHAPE, 3)
    gaps = cloud(7, SHAPE)
    given = np.where(gaps, np.nan, start + unwrapped % turn)
    filled = cb.fill(on_map(given).assign_attrs(attrs), random_seed=1)
    assert any("directions" in str(w.message) for w in recwarn) == (not attrs)
    plain = cb.fill(np.where(gaps, np.nan, unwrapped), random_seed=1)
    errors = np.abs((filled["mean"].values - start - unwrapped + turn / 2) % turn - turn / 2)[gaps]
    assert errors.mean() < 1.2 * np.abs(plain["mean"].values - unwrapped)[gaps].mean()
    assert np.mean(errors < 1.96 * filled["sd"].values[gaps]) > 0.88
    assert filled["sd"].mean() < 1.3 * float(plain["sd"].mean())
    np.testing.assert_array_equal(observed(filled), given)
    assert "input_directions" not in cb.fill(given, ignore="directions").attrs


@pytest.mark.slow
def test_a_lost_date_of_directions_in_a_stream(tmp_path):
    truth = np.array([30 * ground(1) + 3 * ground(day + 2) for day in range(5)]) % 360
    stack = on_map(truth, time=np.arange(5)).rename("wind_dir").assign_attrs(units="degrees")
    given = stack.where(stack["time"] != 2).chunk(10)
    filled = cb.fill(given, layer="time", at=2, out=tmp_path / "out.tif")
    assert np.abs((filled["mean"] - truth[2] + 180) % 360 - 180).max() < 20


@pytest.mark.slow
def test_a_code_at_the_edge_of_a_streamed_model():
    values = ground(shape=(600, 40))
    values[:2] = -9999
    with pytest.warns(DataWarning, match="response holds -9999"):
        cb.FieldModel("value ~ 1", on_map(values).chunk(), solver="window")
