"""What a fill says that it took from its inputs, and how the user overrules it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp
from scenery import by_gdal, cloud, ground, observed, on_map, tiff

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.data.rasters.units import plain_units
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.filling.model.filler import FlatFiller
from cepstral_bayes.filling.tiling import scenes

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
COUNTS = np.rint(3000 + 300 * ground()).astype("int16")
CODED = np.where(cloud(), -7, COUNTS).astype("int16")
DAYS = pd.to_datetime(["2021-04-03", "2021-04-05"])


@pytest.fixture(autouse=True)
def gaps_stay_gaps(monkeypatch):
    """These tests are of the reading, so no model is fitted."""
    monkeypatch.setattr(scenes.SceneLayer, "_learn", lambda _: scenes._Plan(FlatFiller(np.nan), {}))


def pair(folder, first=None, second=None, names=("a_20210403.tif", "a_20210405.tif")):
    return [
        tiff(folder / name, **({"values": COUNTS} | (options or {})))
        for name, options in zip(names, (first, second), strict=True)
    ]


def days_of(filled):
    return list(pd.DatetimeIndex(filled["time"].values))


@pytest.mark.parametrize("kind", ["tif", "nc", "zarr"])
def test_the_command_and_the_file_say_what_was_taken(kind, tmp_path, capsys):
    first = {"values": CODED, "nodata": -7, "scales": [0.01], "offsets": [5], "descriptions": ["t"]}
    files = pair(tmp_path / "in", first, {"scales": [0.0125], "mask": ~cloud(3)})
    out = tmp_path / f"out.{kind}"
    assert main(["fill", str(tmp_path / "in"), str(out)]) == 0
    printed = capsys.readouterr().out
    if kind == "tif":
        with rasterio.open(out) as file:
            attrs = file.tags()
            np.testing.assert_allclose(file.read([1, 2]), list(map(by_gdal, files)))
    else:
        attrs = xr.load_dataset(out).attrs
    for key, words in [
        ("input_dates", "from the file names"),
        ("input_dates", "2021-04-05 a_20210405.tif"),
        ("input_no_data", "-7, from the file's no-data value (a_20210403.tif)"),
        ("input_scale", "the files differ"),
        ("input_scale", "int16 with scale 0.01 and offset 5, from GDAL's"),
        ("input_mask", "mask band marks gaps (a_20210405.tif)"),
        ("input_bands", "band 1 (t)"),
    ]:
        assert words in attrs[key] and words in printed


def test_the_flags_overrule_it(tmp_path, capsys):
    files = pair(tmp_path, {"values": CODED, "nodata": -7, "scales": [3]})
    flags = "--dates 2020-02-02 2019-01-01 --scale 0.5 -10 --ignore no_data --no-data none --json"
    assert main(["fill", *map(str, files), str(tmp_path / "out.nc"), *flags.split()]) == 0
    facts = json.loads(capsys.readouterr().out)
    filled = xr.load_dataset(tmp_path / "out.nc")
    np.testing.assert_array_equal(filled["mean"], np.array([COUNTS, CODED]) / 2 - 10)
    assert "2020-02-02 a_20210403.tif" in facts["input_dates"] and not facts["warnings"]


@pytest.mark.parametrize(
    "dates",
    [
        "a_%d-%m-%Y",
        ["a_%d-%m-%Y"],
        "seen",
        DAYS,
        DAYS.values,
        ["2021-04-03", "20210405"],
        {"a_05-04-2021.tif": DAYS[1], "a_03-04-2021.tif": "2021-04-03"},
    ],
)
def test_a_doubt_about_names_is_settled_by_the_user(dates, tmp_path):
    tags = [{"tags": {"SEEN": str(day)}} for day in DAYS]
    files = pair(tmp_path, *tags, names=["a_03-04-2021.tif", "a_05-04-2021.tif"])
    assert days_of(cb.fill(files, dates=dates)) == list(DAYS)


def test_names_in_doubt_give_no_order(tmp_path):
    files = pair(tmp_path, names=["a_03-04-2021.tif", "a_05-04-2021.tif"])
    with pytest.warns(DataWarning, match="the day or the month may come first.*dates="):
        assert "no order" in cb.fill(files).input_dates
    assert "no order" in cb.fill(pair(tmp_path), dates="none").input_dates


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dates": ["2021-01-01"]}, "gives 1 dates, and there are 2"),
        ({"dates": ["2021-01-01", "03/04/2021"]}, "'03/04/2021'.* not a date"),
        ({"dates": "b_%Y"}, "no date in the format"),
        ({"dates": "taken"}, "tag called 'taken'"),
        ({"dates": {"a_20210403.tif": "2021"}}, "no date for a_20210405"),
        ({"scale": 0}, "other than 0"),
        ({"scale": (1, 2, 3)}, "scale"),
        ({"ignore": "clouds"}, "takes no_data"),
    ],
)
def test_senseless_overrides_are_refused(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        cb.fill(pair(tmp_path), **options)


def test_files_of_one_name_are_dated_and_told_apart_by_their_folders(tmp_path):
    filled = cb.fill(pair(tmp_path, names=["2021-04-03/red.tif", "2021-04-05/red.tif"]))
    assert days_of(filled) == list(DAYS) and "2021-04-05/red.tif" in filled.input_dates


def test_a_failed_download_in_a_folder_is_told_of(tmp_path):
    pair(tmp_path)
    (tmp_path / "a_20210404.tif").touch()
    with pytest.warns(DataWarning, match=r"leaves out a_20210404\.tif"):
        assert days_of(cb.fill(tmp_path)) == list(DAYS)


def test_a_forecast_is_dated_by_when_it_is_valid(tmp_path):
    made = pd.to_datetime(["2021-04-02", "2021-04-01"])
    for name, start, valid in zip("ab", made, DAYS, strict=True):
        on_map(COUNTS).assign_coords(time=start, valid_time=valid).to_netcdf(
            tmp_path / f"{name}.nc"
        )
    assert days_of(cb.fill(tmp_path)) == list(DAYS)
    assert days_of(cb.fill(tmp_path, dates="time")) == sorted(made)
    stack = on_map(np.array([COUNTS] * 2), time=made).assign_coords(valid_time=("time", DAYS))
    assert "valid_time, 2021-04-03" in cb.fill(stack, layer="time").input_dates
    assert "time, 2021-04-01" in cb.fill(stack, layer="time", dates="time").input_dates


def test_a_time_coordinate_that_contradicts_the_name_is_told_of(tmp_path):
    for year, day in zip((2001, 2002), DAYS, strict=True):
        on_map(COUNTS).assign_coords(time=day).to_netcdf(tmp_path / f"rain_{year}0101.nc")
    with pytest.warns(DataWarning, match="another in its name"):
        assert days_of(cb.fill(tmp_path)) == list(DAYS)


def test_the_bands_of_one_file_take_dates(tmp_path):
    names = ["03-04-2021", "05-04-2021"]
    path = tiff(tmp_path / "a.tif", np.array([COUNTS, COUNTS + 1]), descriptions=names)
    with pytest.warns(DataWarning, match="day or the month"):
        cb.fill(path, layer="band")
    filled = cb.fill(path, layer="band", dates="%d-%m-%Y", at="2021-04-05", out=tmp_path / "b.tif")
    np.testing.assert_array_equal(filled["mean"], COUNTS + 1)


@pytest.mark.parametrize(
    ("driver", "name"), [("GTiff", "b.tif"), ("netCDF", "b.nc"), ("AAIGrid", "b.asc")]
)
def test_what_any_format_declares_can_be_overruled(driver, name, tmp_path):
    source = tiff(tmp_path / "a.tif", CODED, -7, scales=[1 if driver == "AAIGrid" else 0.1])
    rasterio.shutil.copy(source, tmp_path / name, driver=driver)

    def taken(**options):
        return observed(cb.fill(tmp_path / name, **options).sortby("y", ascending=False))

    np.testing.assert_allclose(taken(), by_gdal(source), 1e-6)
    np.testing.assert_array_equal(taken(scale=(2, 1)), np.where(cloud(), np.nan, 2 * CODED + 1))
    np.testing.assert_array_equal(taken(scale=1, ignore="no_data", no_data="none"), CODED)


def test_an_object_is_overruled_as_far_as_it_remembers(tmp_path):
    path = tiff(tmp_path / "a.tif", CODED, -7, scales=[0.1], offsets=[3])
    for unpacked in (False, True):
        with rioxarray.open_rasterio(path, mask_and_scale=unpacked) as data:
            taken = observed(cb.fill(data, scale=2))
            np.testing.assert_array_equal(taken, np.where(cloud(), np.nan, 2 * CODED))
    with pytest.raises(InputError, match="already applied"):
        cb.fill(data, ignore="no_data")
    np.testing.assert_allclose(cb.fill(ground(), scale=0.5)["mean"], ground() / 2)


def test_a_mask_band_and_a_valid_range_can_be_ignored(tmp_path):
    path = tiff(tmp_path / "a.tif", COUNTS, mask=~cloud(), tags={"valid_max": 3200})
    for ignore, gaps in [("mask_band", COUNTS > 3200), ("valid_range", cloud())]:
        np.testing.assert_array_equal(np.isnan(observed(cb.fill(path, ignore=ignore))), gaps)
    with rioxarray.open_rasterio(path, masked=True) as data:
        data.load()
    with pytest.raises(InputError, match="already applied"):
        cb.fill(data, ignore="mask_band")


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"scale_factor": 10000}, r"divisor.*scale=0\.0001"),
        ({"scale_factor": 0.01, "add_offset": -15000, "calibrated_nt": 22}, r"\(0\.01, 150\)"),
    ],
)
def test_a_scale_that_may_follow_another_convention(tags, cause, tmp_path):
    path = tiff(tmp_path / "a.tif", COUNTS, tags=tags)
    for read in (cb.fill, cb.read):
        with pytest.warns(DataWarning, match=cause):
            read(path)
    np.testing.assert_allclose(observed(cb.fill(path, scale=1e-4)), COUNTS / 1e4)


def test_a_file_that_omits_the_no_data_value_of_the_others(tmp_path):
    files = pair(tmp_path, {"nodata": -7}, {"values": CODED})
    with pytest.warns(DataWarning, match="declares -7, and there is none in a_20210405"):
        np.testing.assert_array_equal(np.isnan(observed(cb.fill(files))[1]), cloud())
    np.testing.assert_array_equal(cb.fill(files, no_data="none")["mean"][1], CODED)
    np.testing.assert_array_equal(np.isnan(observed(cb.fill(files, no_data=-7))[1]), cloud())


@pytest.mark.parametrize(
    ("first", "second", "cause", "overrule"),
    [
        ({"scales": [1e-4]}, {}, "disagree in their scale", {"scale": 1e-4}),
        ({}, {"values": COUNTS / 1e4}, r"float64 with no scale.*int16", {"ignore": "units"}),
        ({}, {"values": (COUNTS // 20).astype("uint8")}, "uint8", {"ignore": "units"}),
        ({"values": COUNTS / 1.0}, {"values": COUNTS / 1e4}, "scale or units", {"ignore": "units"}),
        ({"descriptions": ["B04"]}, {"descriptions": ["B08"]}, "'b04'", {"ignore": "band_names"}),
        (
            {"nodata": 3000},
            {"nodata": 1, "values": 0 * COUNTS + 3000},
            "another",
            {"no_data": "none"},
        ),
        ({"values": ground() + 15}, {"values": ground() + 291}, "kelvin", {"ignore": "units"}),
        (
            {"scales": [2.75e-5], "offsets": [-0.2]},
            {"scales": [2.75e-5]},
            "disagree in their offset",
            {"scale": (2.75e-5, -0.2)},
        ),
        ({}, {"values": 0 * COUNTS}, "2021-04-05 every cell holds 0", {"no_data": 0}),
        (
            {"values": (COUNTS // 30).astype("uint8")},
            {"values": np.full(COUNTS.shape, 255, "uint8")},
            "every cell holds 255",
            {"no_data": "none"},
        ),
        ({"crs": "EPSG:32631+5773"}, {"crs": "EPSG:32631+3855"}, "vertical", {"ignore": "units"}),
    ],
)
def test_files_that_may_disagree_draw_a_warning(first, second, cause, overrule, tmp_path):
    files = pair(tmp_path, first, second)
    with pytest.warns(DataWarning, match=cause):
        cb.fill(files)
    assert days_of(cb.fill(files, **overrule)) == list(DAYS)


def test_scenes_either_side_of_a_change_of_sentinel_baseline(tmp_path):
    names = ["S2A_MSIL2A_20211203T105631_N0301_R1.tif", "S2A_MSIL2A_20220203T105631_N0400_R1.tif"]
    with pytest.warns(DataWarning, match="offset of 1000"):
        cb.fill(pair(tmp_path, names=names))


def test_units_are_compared_whatever_their_spelling(tmp_path):
    for one, other in [("K", "kelvin"), ("m/s", "m s-1"), ("W m**-2", "W/m^2")]:
        assert cb.fill(pair(tmp_path, {"units": [one]}, {"units": [other]})).sizes["time"] == 2
    files = pair(tmp_path, {"units": ["K"]}, {"units": ["degC"]})
    with pytest.raises(InputError, match=r"is in K, and .* in degC"):
        cb.fill([tiff(tmp_path / "a_20210401.tif", COUNTS), *files])


def test_bands_are_chosen_by_name_in_each_files_own_order(tmp_path):
    bands = np.array([COUNTS, COUNTS + 1, COUNTS + 2])
    names = ["red", "nir", "swir"]
    shared = {"tags": {"valid_range": "0 9000"}}
    files = pair(
        tmp_path,
        {"values": bands, "descriptions": names, "scales": [1, 1, 2], **shared},
        {"values": bands[::-1], "descriptions": names[::-1], "scales": [2, 1, 1], **shared},
    )
    filled = cb.fill(files, variable="SWIR")
    np.testing.assert_array_equal(filled["mean"], [by_gdal(files[0], 3), by_gdal(files[1], 1)])
    assert "band 1 (swir) (a_20210405.tif)" in filled.input_bands
    assert filled["mean"].valid_max == 18_000
    with pytest.raises(InputError, match="different orders"):
        cb.fill(files, variable="1")
    for options in ({"variable": "nir"}, {"variable": 2}, {"layer": "band", "at": "nir"}):
        np.testing.assert_array_equal(cb.fill(files[0], **options)["mean"], bands[1])
    for options in ({"variable": "blue"}, {"layer": "band", "at": "blue"}):
        with pytest.raises(InputError, match="'red', 'nir', 'swir'"):
            cb.fill(files[0], **options)


@pytest.fixture
def covariates_seen(monkeypatch):
    seen = []

    def learn(layer):
        seen.append(layer.scene.covariates[0, 0, 0])
        return scenes._Plan(FlatFiller(np.nan), {})

    monkeypatch.setattr(scenes.SceneLayer, "_learn", learn)
    return seen


def test_a_covariates_layers_are_paired_with_the_images(covariates_seen, tmp_path):
    gappy = np.array([np.where(cloud(), np.nan, ground())] * 2)
    numbered = np.arange(3.0)[:, None, None] * np.ones(COUNTS.shape)
    image = tiff(tmp_path / "a.tif", gappy, descriptions=["red", "nir"])
    other = tiff(tmp_path / "b.tif", numbered, descriptions=["NIR", "blue", "red"])
    assert "3, 1 go with" in cb.fill(image, layer="band", covariates=other).input_bands
    other = tiff(tmp_path / "c.tif", numbered[:2], descriptions=["nir", "blue"])
    with pytest.raises(InputError, match="neither by name nor in order"):
        cb.fill(image, layer="band", covariates=other)
    cb.fill(image, layer="band", covariates=other, ignore="band_names")
    dated = on_map(numbered, time=pd.to_datetime(["2021-04-07", "2021-04-05", "2021-04-03"]))
    cb.fill(on_map(gappy, time=DAYS), layer="time", covariates=dated)
    cb.fill(on_map(gappy, time=DAYS.tz_localize("UTC")), layer="time", covariates=dated)
    cb.fill(image, layer="band", dates=DAYS, covariates=tiff(tmp_path / "d.tif", numbered[1:]))
    assert covariates_seen == [2, 0, 0, 1, 2, 1, 2, 1, 1, 2]
    with pytest.raises(InputError, match="no single layer at the image's time 2021-04-03 10"):
        cb.fill(on_map(gappy, time=DAYS + pd.Timedelta("10h")), layer="time", covariates=dated)


def test_a_vertical_datum_does_not_move_a_grid(covariates_seen, tmp_path):
    image = tiff(tmp_path / "a.tif", CODED, -7)
    cb.fill(image, covariates=tiff(tmp_path / "b.tif", COUNTS, crs="EPSG:32631+5773"))
    assert covariates_seen == [COUNTS[0, 0]]
    with pytest.raises(InputError, match="another CRS"):
        cb.fill(image, covariates=tiff(tmp_path / "c.tif", COUNTS, crs="EPSG:32632+5773"))


def test_one_variable_of_a_file_as_the_mask(tmp_path):
    path = tmp_path / "sea.nc"
    land = np.indices(COUNTS.shape)[0] < 3
    sea = xr.Dataset({"t": on_map(np.where(cloud(), np.nan, ground())), "land": on_map(1 * land)})
    cb.fill(sea["land"], out=tmp_path / "land.nc")
    sea.to_netcdf(path)
    with pytest.raises(InputError, match=r"The mask has the gridded variables.*NETCDF:"):
        cb.fill(path, variable="t", mask=path)
    filled = cb.fill(path, variable="t", mask=f"NETCDF:{tmp_path / 'land.nc'}:mean")
    assert "the 66 of its 440 cells" in filled.input_mask


@pytest.mark.parametrize("mask", [cloud(), np.where(cloud(), 10, 64)])
@pytest.mark.parametrize("under_clouds", [np.nan, 0.5])
def test_a_mask_that_leaves_nothing_to_fill(mask, under_clouds):
    with pytest.warns(DataWarning, match="nothing to fill"):
        cb.fill(np.where(cloud(), under_clouds, ground()), mask=mask)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"values": np.exp(ground())}, {"values": np.zeros(COUNTS.shape)}),  # a dry day
        ({"values": ground() - 10}, {"values": ground() + 30}),  # winter and summer
        ({"scales": [1e-4]}, {"values": COUNTS + 1000, "scales": [1e-4], "offsets": [-0.1]}),
    ],
)
def test_files_that_rightly_differ_draw_no_warning(first, second, tmp_path, recwarn):
    cb.fill(pair(tmp_path, first, second))
    assert not [warning for warning in recwarn if warning.category is DataWarning]


def test_spellings_of_one_unit_agree_and_no_others_do():
    units = [
        ("mm/day", "mm d-1", "millimetres per day", "MM/DAY"),
        ("mm/hr", "mm/h", "mm h⁻¹"),
        ("psu", "PSU"),
        ("hPa", "mbar", "millibars"),
        ("deg C", "°C", "degrees_Celsius"),
        ("W/m²", "W m**-2", "W/m**2"),
        *[(unit,) for unit in ("Pa", "MPa", "mW", "MW", "mm", "0.1 mm", "m", "ms", "s", "S", "K")],
    ]
    spelled = [set(map(plain_units, spellings)) for spellings in units]
    assert sum(map(len, spelled)) == len(set.union(*spelled)) == len(units)


def test_bands_are_told_apart_by_their_colours_and_tags(tmp_path):
    three = {"values": np.array([COUNTS] * 3)}
    colours = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]
    files = pair(tmp_path, three | {"colorinterp": colours}, three | {"colorinterp": colours[::-1]})
    with pytest.raises(InputError, match=r"colour red in a_20210403\.tif, and blue"):
        cb.fill(files, variable="1")
    assert days_of(cb.fill(files, variable="1", ignore="band_names")) == list(DAYS)
    files = pair(tmp_path, three, three)
    for path, lengths in zip(files, [(665, 842, 560), (842, 665, 561.5)], strict=True):
        with rasterio.open(path, "r+") as file:
            for band, length in enumerate(lengths, 1):
                file.update_tags(band, wavelength=length)
    with pytest.raises(InputError, match=r"different orders.*wavelength 665"):
        cb.fill(files, variable="1")
    assert days_of(cb.fill(files, variable="3")) == list(DAYS)
    files = pair(tmp_path, {"tags": {"BANDNAME": "B4"}}, {"tags": {"BANDNAME": "B8"}})
    with pytest.warns(DataWarning, match="may hold different bands"):
        cb.fill(files)


def test_a_fourth_band_of_bytes_can_be_data(tmp_path, recwarn):
    bands = np.array([120 + 20 * ground(seed) for seed in range(4)], "uint8")
    path = tiff(tmp_path / "a.tif", bands)
    with pytest.warns(DataWarning, match=r"Band 4 .* marked as alpha.*mask_band"):
        assert cb.fill(path, layer="band").sizes["band"] == 3
    np.testing.assert_array_equal(cb.fill(path, layer="band", ignore="mask_band")["mean"], bands)
    np.testing.assert_array_equal(cb.fill(path, variable="4", ignore="mask_band")["mean"], bands[3])
    bands[:, cloud()] = 0
    taken = observed(cb.fill(tiff(path, bands, nodata=0), layer="band"))
    np.testing.assert_array_equal(taken, np.where(cloud(), np.nan, bands))
    assert not [warning for warning in recwarn if issubclass(warning.category, UserWarning)]


def test_a_file_in_an_archive_keeps_its_tags(tmp_path):
    tiff(tmp_path / "in" / "a.tif", COUNTS, tags={"scale_factor": 0.5})
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "in")
    np.testing.assert_array_equal(cb.fill(f"/vsizip/{archive}/a.tif")["mean"][0], COUNTS / 2)


def test_cells_that_were_never_written_are_in_the_record(tmp_path):
    path = tiff(tmp_path / "a.tif", np.where(cloud(), 9.96921e36, ground()).astype("float32"))
    filled = cb.fill(path)
    np.testing.assert_array_equal(np.isnan(observed(filled)), cloud())
    assert "never written" in filled.input_no_data
    assert "only NaN" in cb.fill(ground()).input_no_data


def test_a_covariates_bands_are_paired_by_the_dates_that_describe_them(covariates_seen, tmp_path):
    gappy = {"values": CODED, "nodata": -7}
    files = pair(tmp_path, gappy, gappy)
    numbered = np.arange(2.0)[:, None, None] * np.ones(COUNTS.shape)
    other = tiff(tmp_path / "b.tif", numbered, descriptions=["2021-04-05", "2021-04-03"])
    assert "paired by time" in cb.fill(files, covariates=other).input_bands
    assert covariates_seen == [1, 0]
    with pytest.raises(InputError, match="2 layers along 'band', which cannot be paired"):
        cb.fill(files, covariates=tiff(other, numbered))


@pytest.mark.parametrize("odd", ["dem.tif", "a_2021-02-30.tif"])
def test_the_file_that_has_no_date_is_named(odd, tmp_path):
    pair(tmp_path)
    tiff(tmp_path / odd, COUNTS)
    with pytest.warns(DataWarning, match=f"hold a date, but not {odd}"):
        assert odd in cb.fill(tmp_path).input_dates


def test_a_list_of_dates_for_numbered_files(tmp_path):
    files = pair(tmp_path, names=["img2.tif", "img10.tif"])
    with pytest.warns(DataWarning, match=r"img10\.tif gets 2021-04-03 and comes before img2"):
        cb.fill(tmp_path, dates=DAYS)
    assert "2021-04-03 img2.tif" in cb.fill(files, dates=DAYS).input_dates


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_each_band_may_have_a_no_data_tag_of_its_own(key, tmp_path):
    path = tiff(tmp_path / "a.tif", np.stack([COUNTS, CODED]), scales=[0.5, 0.5])
    with rasterio.open(path, "r+") as file:
        file.update_tags(1, **{key: COUNTS[0, 0]})
        file.update_tags(2, **{key: -7})
    unpacked = rioxarray.open_rasterio(path, mask_and_scale=True).sel(band=2)
    for filled in (cb.fill(path, variable=2), cb.fill(unpacked)):
        np.testing.assert_array_equal(observed(filled), np.where(cloud(), np.nan, COUNTS / 2))
        assert f"-7, from {key}" in filled.input_no_data
    with pytest.warns(DataWarning) as told:
        cb.fill(path, layer="band")
    assert any(f"differ in their {key}" in str(warning.message) for warning in told)


@pytest.mark.parametrize("scale", [0.5, "0.5"])
def test_numbers_that_netcdf_holds_as_text_are_applied(scale, tmp_path):
    image = on_map(CODED).assign_attrs(missing_value="-7", scale_factor=scale)
    image.to_dataset(name="t").to_netcdf(tmp_path / "a.nc")
    filled = cb.fill(tmp_path / "a.nc")
    np.testing.assert_array_equal(observed(filled), np.where(cloud(), np.nan, COUNTS / 2))


def test_a_whole_raster_that_cannot_be_read_is_told_why(tmp_path):
    path = tiff(tmp_path / "a.tif", np.stack([COUNTS, COUNTS]))
    rasterio.shutil.copy(path, vrt := tmp_path / "a.vrt", driver="VRT")
    vrt.write_text(vrt.read_text().replace('dataType="Int16"', 'dataType="Float32"', 1))
    with pytest.raises(InputError, match="float32 and int16"):
        cb.fill(vrt, variable=1)
    with rasterio.open(path) as file, pytest.raises(InputError, match="Pass its path"):
        cb.fill(file)


def test_infinite_values_become_gaps_as_their_refusal_advises(tmp_path):
    values = np.where(cloud(), np.inf * np.sign(ground()), ground())
    path, out = tiff(tmp_path / "a.tif", values), tmp_path / "b.tif"
    with pytest.raises(InputError, match="--no-data=inf --no-data=-inf"):
        cb.fill(path)
    assert main(["fill", str(path), str(out), "--no-data=inf", "--no-data=-inf"]) == 0
    np.testing.assert_array_equal(np.isnan(by_gdal(out)), cloud())
    filled = cb.fill(path, no_data=["inf", "-inf"])
    np.testing.assert_array_equal(np.isnan(observed(filled)), cloud())
