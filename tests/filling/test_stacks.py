"""Stacks: their dates, their files, and what a layer gains from the others."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy import ndimage

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.data.rasters.file_dates import dates_of_files
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.filling.io.dates import Times, times_of
from cepstral_bayes.filling.model.time_kernel import TimeKernel, contrast_precision

SIDE = 28
PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def fields(rng, count, blur=1.5):
    values = ndimage.gaussian_filter(rng.normal(size=(count, SIDE, SIDE)), (0, blur, blur))
    return values / values.std()


def kernel(days, year=365.2425):
    apart = abs(days[:, None] - days)
    return np.exp(-apart / 150) + 4 * np.cos(2 * np.pi * apart / year) + 0.01 * np.eye(len(days))


def seasons(rng, days, year=365.2425):
    root = np.linalg.cholesky(kernel(days, year))
    return 280 + 3 * fields(rng, 1) + np.tensordot(root, fields(rng, len(days), 0.7), 1)


def stack(values, times, layer="time"):
    return xr.DataArray(values, {layer: times}, (layer, "y", "x"))


def test_a_lost_date_is_near_kriging_with_the_true_kernel_in_any_order(rng):
    days = np.cumsum(rng.integers(5, 70, 30)).astype(float)
    truth, dates = seasons(rng, days), pd.Timestamp("2019") + pd.to_timedelta(days, "D")
    given = stack(truth, dates).where(lambda one: ~one["time"].isin(dates[12:15]))
    filled = cb.fill(given, layer="time", at=dates[13])
    kept = np.r_[:12, 15:30, 13]
    row = contrast_precision(kernel(days[kept]))[-1]
    best = np.tensordot(-row[:-1] / row[-1], truth[kept[:-1]], 1)
    assert np.mean((filled["mean"].values - best) ** 2) * row[-1] < 0.05
    assert float(filled["sd"].mean()) == pytest.approx(row[-1] ** -0.5, rel=0.15)
    shuffled = cb.fill(given[rng.permutation(30)], layer="time", at=dates[13])
    xr.testing.assert_allclose(shuffled, filled)


def test_the_kernel_is_found_from_its_own_covariance():
    times = Times(np.arange(40) * 20.0, 365.2425)
    found = TimeKernel.learn(kernel(times.places), times).between(times)
    truth = contrast_precision(kernel(times.places))
    np.testing.assert_allclose(contrast_precision(found), truth, atol=0.1 * truth.max())


@pytest.mark.parametrize(("calendar", "year"), [("360_day", 360), ("noleap", 365)])
def test_other_calendars_decoded_or_not(calendar, year):
    days = np.array([0.0, 45, 400])
    raw = stack(np.zeros((3, 2, 2)), ("time", days * 24, {"units": "hours since 1860-01-01"}))
    raw["time"].attrs["calendar"] = calendar
    for form in (raw, xr.decode_cf(raw.to_dataset(name="v"))["v"]):
        times, _ = times_of(form, "time")
        assert times.year == year and times.places.tolist() == days.tolist()


def test_bands_are_not_dates_unless_they_say_so():
    bands = stack(np.zeros((3, 2, 2)), [1, 2, 3], "band")
    assert not times_of(bands, "band")[0].ordered
    assert not times_of(bands.assign_attrs(long_name=("1610 nm", "2190 nm", "2200 nm")), "band")[
        0
    ].ordered
    dated = bands.assign_attrs(long_name=("ndvi_2020_01_01", "ndvi_2020_01_17", "ndvi_2020_01_09"))
    assert times_of(dated, "band")[0].places.tolist() == [0, 16, 8]
    with pytest.raises(InputError, match=r"Layer 2.* has no time"):
        times_of(stack(bands.values, pd.to_datetime(["2020", None, "2021"])), "time")


@pytest.mark.slow
@pytest.mark.parametrize("others", ["same gaps", "unrelated", "mostly cloud"])
def test_more_layers_do_no_harm(rng, others):
    ground, gaps = 10 * fields(rng, 1)[0], np.indices((SIDE, SIDE))[0] % 9 // 3 == 1
    values = np.array([(1 + k) * ground + noise for k, noise in enumerate(fields(rng, 4, 0) / 3)])
    if others == "unrelated":
        values[1:] = 50 * fields(rng, 3, 3)
    lost = np.array([gaps] * 4)
    lost[1:] = {"same gaps": gaps, "unrelated": False, "mostly cloud": fields(rng, 3, 3) < 1.3}[
        others
    ]
    bands = stack(np.where(lost, np.nan, values), [1, 2, 3, 4], "band")
    alone, helped = (
        cb.fill(bands[0], random_seed=1),
        cb.fill(bands, layer="band", at=1, random_seed=1),
    )
    errors = [abs(one["mean"].values - values[0])[gaps].mean() for one in (alone, helped)]
    assert errors[1] < 1.01 * errors[0]


def test_masked_cells_of_other_dates_are_not_learned_from(rng):
    dates, land = pd.date_range("2021", periods=6), np.indices((SIDE, SIDE))[1] > 15
    values = seasons(rng, np.arange(6.0))
    values[3] = np.nan
    blank, valued = (
        cb.fill(stack(np.where(land, ashore, values), dates), layer="time", at=dates[3], mask=land)
        for ashore in (np.nan, 100 * fields(rng, 6))
    )
    xr.testing.assert_allclose(blank.where(~land), valued.where(~land))


@pytest.mark.parametrize(
    ("names", "first"),
    [
        (["2021-03-01.tif", "2021-03-11.tif"], datetime(2021, 3, 1)),
        (
            ["LC08_L2SP_201032_20200105_20200823.TIF", "LC08_L2SP_201032_20200121_20200823.TIF"],
            datetime(2020, 1, 5),
        ),
        (
            ["S2A_MSIL2A_20220704T105631_N0400.jp2", "S2B_MSIL2A_20220709T105619_N0400.jp2"],
            datetime(2022, 7, 4, 10, 56, 31),
        ),
        (
            ["MOD11A1.A2019246.061.2020305123456.tif", "MOD11A1.A2019247.061.2020305123501.tif"],
            datetime(2019, 9, 3),
        ),
        (["chirps-v2.0.2018.11.tif", "chirps-v2.0.2018.12.tif"], datetime(2018, 11, 1)),
        (["v20230101_rain_19990102.nc", "v20230101_rain_19990103.nc"], datetime(1999, 1, 2)),
        (["cover_2001.tif", "cover_2006.tif"], datetime(2001, 1, 1)),
        (["ndvi_15-01-2021.tif", "ndvi_01-02-2022.tif"], datetime(2021, 1, 15)),
        (["scene_1.tif", "scene_2.tif"], None),
    ],
)
def test_dates_in_names(names, first):
    dates = dates_of_files(names, [{"TIFFTAG_DATETIME": "2024:05:05 10:00:00"}] * 2).dates
    assert (dates and dates[0]) == first


def write(path, values, scale=1.0, place=PLACE, **tags):
    stored = np.nan_to_num(np.rint(values / scale), nan=-1).astype("int32")
    with rasterio.open(path, "w", "GTiff", SIDE, SIDE, 1, "EPSG:32630", place, "int32", -1) as file:
        file.write(stored, 1)
        file.scales, file.units = (scale,), ("K",)
        file.update_tags(**tags)
    return path


@pytest.mark.slow
def test_a_folder_of_files_is_the_stack_of_their_dates(rng, tmp_path, capsys):
    dates = pd.to_datetime(["2021-03-01", "2021-03-04", "2021-03-20", "2021-04-11"])
    values = seasons(rng, np.array([0.0, 3, 19, 41])).round(2)
    values[1, 5:12, 5:12] = np.nan
    (folder := tmp_path / "scenes").mkdir()
    (folder / "notes.txt").write_text("not a raster")
    for name, layer, date, scale in zip(
        "dbca", values, dates, (0.01, 0.001, 0.01, 0.005), strict=True
    ):
        write(folder / f"{name}.tif", layer, scale, ACQUISITION_DATE=str(date.date()))
    filled = cb.fill(folder, random_seed=1)
    expected = cb.fill(stack(values, dates), layer="time", random_seed=1)
    assert list(filled["time"].values) == list(dates.values) and filled["sd"].units == "K"
    np.testing.assert_allclose(filled["mean"], expected["mean"], atol=0.01)
    out, picture = tmp_path / "out.tif", tmp_path / "out.png"
    files = list(map(str, folder.glob("*.tif")))
    assert (
        main(
            ["fill", *files, str(out), "--at", "2021-03-04", "--seed", "1", "--plot", str(picture)]
        )
        == 0
    )
    with rasterio.open(out) as file:
        assert file.transform == PLACE
        np.testing.assert_allclose(file.read(1), filled["mean"][1])
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert main(["fill", *files, "--overwrite"]) == 2
    assert "would be replaced" in capsys.readouterr().err


def test_files_that_make_no_stack_are_told_of(rng, tmp_path):
    values = 300 + fields(rng, 2)
    first, second = (write(tmp_path / name, values[0]) for name in ("a.tif", "b.tif"))
    with pytest.warns(DataWarning, match="order is not used"):
        assert list(cb.fill([first, second])["time"]) == ["a.tif", "b.tif"]
    moved = write(tmp_path / "2020-02.tif", values[1], place=PLACE @ PLACE.translation(3, 0))
    with pytest.raises(InputError, match=r"2020-02\.tif does not match"):
        cb.fill([write(tmp_path / "2020-01.tif", values[0]), moved])
    with pytest.raises(InputError, match="list of files is empty"):
        cb.fill([])


def test_a_few_cells_are_heeded_where_the_other_layers_mislead(rng):
    values = 280 + 3 * fields(rng, 1) + 0.2 * fields(rng, 8)
    values[4] += 6
    given = values.copy()
    given[4].flat[30:] = np.nan
    days = stack(given, pd.date_range("2021", periods=8))
    filled = cb.fill(days, layer="time", at="2021-01-05")
    assert (abs(filled["mean"] - values[4]) <= 1.96 * filled["sd"]).mean() > 0.9
    assert filled["sd"].max() < 0.6
    given[4] /= 1000
    bands = stack(given, np.arange(8), "band")
    assert abs(cb.fill(bands, layer="band", at=4, random_seed=1)["mean"] - 0.286).max() < 0.02
    with pytest.warns(DataWarning, match="different bands"):
        cb.fill(bands.where(bands["band"] != 4), layer="band", at=4)


def test_two_products_a_date_are_refused(rng, tmp_path):
    for name in ("20210301_B08", "20210301_NDVI", "20210311_B08", "20210311_NDVI"):
        write(tmp_path / f"{name}.tif", 300 + fields(rng, 1)[0])
    with pytest.raises(InputError, match="Every date has several files"):
        cb.fill(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("others", ["dry", "copies", "one", "empty"])
def test_other_dates_that_are_all_alike(rng, others):
    truth = np.maximum(fields(rng, 1)[0] + 0.1 * fields(rng, 1, 0)[0], 0)
    gaps = fields(rng, 1)[0] > 0.7
    rest = {
        "dry": [0 * truth] * 3,
        "copies": [truth] * 3,
        "one": [truth],
        "empty": [np.nan * truth],
    }
    values = np.array([np.where(gaps, np.nan, truth), *rest[others]])
    days = stack(values, pd.date_range("2021", periods=len(values)))
    filled, alone = (
        cb.fill(days, layer="time", at="2021-01-01", random_seed=1),
        cb.fill(days[0], random_seed=1),
    )
    error, error_alone = (abs(one["mean"].values - truth).max() for one in (filled, alone))
    assert error < (1e-3 if others in ("copies", "one") else 1.01 * error_alone)
    assert np.isfinite(filled["sd"]).all()


def test_netcdf_files_in_another_calendar_and_a_band_of_each_geotiff(rng, tmp_path):
    values = seasons(rng, np.arange(4.0) * 30, 360)
    values[2] = np.nan
    days = stack(values, xr.date_range("2000-01-30", periods=4, freq="30D", calendar="360_day"))
    for name, part in {"b.nc": days[:1], "a.nc": days[1:]}.items():
        part.to_dataset(name="heat").to_netcdf(tmp_path / name)
    expected = cb.fill(days, layer="time")["mean"]
    np.testing.assert_allclose(cb.fill(tmp_path)["mean"], expected)
    files = [tmp_path / f"2000-0{month}.tif" for month in (1, 2)]
    for path, layer in zip(files, values, strict=False):
        with rasterio.open(
            path, "w", "GTiff", SIDE, SIDE, 2, "EPSG:32630", PLACE, "float64"
        ) as file:
            file.write(np.array([-layer, layer]))
            file.descriptions = "red", "heat"
    np.testing.assert_array_equal(cb.fill(files, variable="heat")["mean"], values[:2])
    with pytest.raises(InputError, match=r"has the bands .*red.*variable="):
        cb.fill(files)
