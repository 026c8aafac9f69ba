"""Dates in the names that real products give their files."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from cepstral_bayes.data.rasters.file_dates import dates_in, dates_of_files, odd_names_out
from cepstral_bayes.data.rasters.written_dates import date_in_format
from cepstral_bayes.errors import InputError

SECOND, MINUTE, HOUR, DAY, MONTH, YEAR = (f"datetime64[{unit}]" for unit in "smhDMY")
# d is the scene's time, e the end of its period, p when it was processed, and n any number.
PRODUCTS = [
    ("LC08_L2SP_{n}12_{d:%Y%m%d}_{p:%Y%m%d}_02_T1_SR_B4.TIF", DAY),
    ("LE07_CU_{n}09_{d:%Y%m%d}_{p:%Y%m%d}_02_SR_B3.TIF", DAY),
    ("LC8{n}12{d:%Y%j}LGN00_B4.TIF", DAY),
    ("LC08_{n}11_{d:%Y%m%d}.tif", DAY),
    ("S1A_IW_GRDH_1SDV_{d:%Y%m%dT%H%M%S}_{e:%Y%m%dT%H%M%S}_03{n}_0{n}F_{n}.tif", SECOND),
    ("s1a-iw-grd-vv-{d:%Y%m%dt%H%M%S}-{e:%Y%m%dt%H%M%S}-03{n}-0{n}f-001.tiff", SECOND),
    ("S2A_MSIL2A_{d:%Y%m%dT%H%M%S}_N0400_R051_T30TVK_{p:%Y%m%dT%H%M%S}.tif", SECOND),
    ("T30TVK_{d:%Y%m%dT%H%M%S}_B04_10m.jp2", SECOND),
    ("S2B_30TVK_{d:%Y%m%d}_0_L2A.tif", DAY),
    ("SENTINEL2A_{d:%Y%m%d-%H%M%S}-123_L2A_T31TCJ_C_V2-2_FRE_B4.tif", SECOND),
    ("S3A_SL_2_LST____{d:%Y%m%dT%H%M%S}_{e:%Y%m%dT%H%M%S}_{p:%Y%m%dT%H%M%S}_0179_{n}.nc", SECOND),
    ("S5P_OFFL_L2__NO2____{d:%Y%m%dT%H%M%S}_{e:%Y%m%dT%H%M%S}_1{n}_{p:%Y%m%dT%H%M%S}.nc", SECOND),
    ("MOD13Q1.A{d:%Y%j}.h17v04.061.{p:%Y%j%H%M%S}.tif", DAY),
    ("MOD11A2.061_LST_Day_1km_doy{d:%Y%j}_aid0001.tif", DAY),
    ("MOD13Q1.061__250m_16_days_NDVI_doy{d:%Y%j}000000_aid0001.tif", DAY),
    ("MOD13Q1_NDVI_{d:%Y_%j}.tif", DAY),
    ("VNP46A2.A{d:%Y%j}.h10v04.001.{p:%Y%j%H%M%S}.h5", DAY),
    ("VNL_v21_npp_{d:%Y}_global_vcmslcfg_c{p:%Y%m%d%H%M}.average.dat.tif", YEAR),
    ("SVDNB_npp_{d:%Y%m%d}-{e:%Y%m%d}_75N060W_vcmcfg_v10_c{p:%Y%m%d%H%M}.avg_rade9h.tif", DAY),
    ("SVI01_npp_d{d:%Y%m%d_t%H%M%S}3_e1031365_b4{n}_c{p:%Y%m%d%H%M%S}123456_noac.h5", SECOND),
    ("AST_08_003{d:%m%d%Y%H%M%S}_{p:%Y%m%d%H%M%S}_{n}.tif", SECOND),
    ("HLS.S30.T30TVK.{d:%Y%jT%H%M%S}.v2.0.B04.tif", SECOND),
    ("OR_ABI-L2-LSTC-M6_G16_s{d:%Y%j%H%M%S}4_e{e:%Y%j%H%M%S}1_c{p:%Y%j%H%M%S}0.nc", SECOND),
    ("A{d:%Y%j}{e:%Y%j}.L3m_8D_CHL_chlor_a_4km.nc", DAY),
    ("AQUA_MODIS.{d:%Y%m%d}_{e:%Y%m%d}.L3m.8D.SST.sst.4km.nc", DAY),
    ("chirps-v2.0.{d:%Y.%m.%d}.tif", DAY),
    ("chirps-v2.0.{d:%Y.%m}.tif", MONTH),
    ("chirps-v2.0.{d:%Y}.tif", YEAR),
    ("era5_t2m_{d:%Y-%m-%dT%H}.nc", HOUR),
    ("e5.oper.an.sfc.128_167_2t.ll025sc.{d:%Y%m%d%H}_{e:%Y%m%d%H}.nc", HOUR),
    ("3B-HHR.MS.MRG.3IMERG.{d:%Y%m%d-S%H%M%S}-E235959.{n}.V07B.tif", SECOND),
    ("PRISM_ppt_stable_4kmD2_{d:%Y%m%d}_bil.bil", DAY),
    ("PRISM_ppt_stable_4kmM3_{d:%Y%m}_bil.bil", MONTH),
    ("oisst-avhrr-v02r01.{d:%Y%m%d}.nc", DAY),
    ("{d:%Y%m%d%H%M%S}-JPL-L4_GHRSST-SSTfnd-MUR-GLOB-v02.0-fv04.1.nc", SECOND),
    ("c_gls_NDVI300_{d:%Y%m%d%H%M}_GLOBE_OLCI_V2.0.1.nc", MINUTE),
    ("dt_global_allsat_phy_l4_{d:%Y%m%d}_{p:%Y%m%d}.nc", DAY),
    ("mercatorglorys12v1_gl12_mean_{d:%Y%m%d}_R{p:%Y%m%d}.nc", DAY),
    ("SMAP_L3_SM_P_{d:%Y%m%d}_R18290_001.h5", DAY),
    ("OMI-Aura_L3-OMNO2d_{d:%Ym%m%d}_v003-{p:%Ym%m%dt%H%M%S}.he5", DAY),
    ("MERRA2_400.tavg1_2d_slv_Nx.{d:%Y%m%d}.nc4", DAY),
    ("ESACCI-LC-L4-LCCS-Map-300m-P1Y-{d:%Y}-v2.0.7.tif", YEAR),
    ("GHS_POP_E{d:%Y}_GLOBE_R2023A_54009_1000_V1_0.tif", YEAR),
    ("CHELSA_tas_{d:%m_%Y}_V.2.1.tif", MONTH),
    ("wc2.1_2.5m_prec_{d:%Y-%m}.tif", MONTH),
    ("{d:%Y%m%d_%H%M%S}_12_{n}_3B_AnalyticMS_SR.tif", SECOND),
    ("{n}218_1056417_{d:%Y-%m-%d}_{n}_BGRN_SR.tif", DAY),
    ("{d:%Y_%m_%d}_NDVI-0000000000-0000023296.tif", DAY),
    ("{d:%Y%m%dT%H%M%S}_{e:%Y%m%dT%H%M%S}_T30TVK.tif", SECOND),
    ("ndvi_{d:%Y-%m-%d}_{e:%Y-%m-%d}.tif", DAY),
    ("ndvi_{d:%Y_%m_%d}_{e:%Y_%m_%d}.tif", DAY),
    ("ndvi_{d:%Y%m%d}_1000m.tif", DAY),
    ("ndvi_{d:%Y%m%d}_{n}.tif", DAY),
    ("ndvi_{d:%Y}_{d.month}_{d.day}.tif", DAY),
    ("ndvi_{d:%Y_%b_%d}.tif", DAY),
    ("ndvi_{d:%d%b%Y}.tif", DAY),
    ("ndvi {d:%B} {d.day}, {d:%Y}.tif", DAY),
    ("ndvi_{d:%B_%Y}.tif", MONTH),
    ("ndvi_{d:%Y-%b}_250m.tif", MONTH),
    ("ndvi_{d:%d-%m-%Y}.tif", DAY),
    ("ndvi_{d:%m%d%Y}.tif", DAY),
    ("ndvi_{d:y%Ym%md%d}.tif", DAY),
    ("ndvi_{d:%Y_doy%j}.tif", DAY),
    ("tile_{n}_ndvi_{d:%Y}.tif", YEAR),
    ("orbit{n}_{d:%Y%m%d}.tif", DAY),
    ("processed_{p:%Y%m%d}_rain_{d:%Y%m%d}.tif", DAY),
    ("anomaly_1991-2020_{d:%Y%m%d}.tif", DAY),
]


def named(template, times, rng):
    return [
        template.format(
            d=time,
            e=time + timedelta(8),
            p=time + timedelta(int(rng.integers(9, 900)), int(rng.integers(86400))),
            n=rng.integers(1980, 2030),
        )
        for time in times
    ]


def scenes(rng, count):
    """In different years, and one of them late enough in its month to tell the day from it."""
    years = rng.choice(np.arange(1984, 2025), count, replace=False)
    times = [datetime(year, 1, 1) + timedelta(0, int(rng.integers(365 * 86400))) for year in years]
    return [times[0].replace(day=23), *times[1:]]


@pytest.mark.parametrize(("template", "unit"), PRODUCTS)
def test_a_products_files_are_dated_by_their_scenes(template, unit):
    rng = np.random.default_rng(len(template))
    for count in (3, 3, 4, 4, 12):
        times = scenes(rng, count)
        names = named(template, times, rng)
        dating = dates_in(names)
        assert dating.dates and not dating.doubt, (names, dating.doubt)
        np.testing.assert_array_equal(np.array(dating.dates, SECOND), np.array(times).astype(unit))


def test_a_name_of_random_parts_is_dated_rightly_or_is_doubted():
    rng = np.random.default_rng(0)
    spellings = ["%Y%m%d", "%Y-%m-%d", "%Y_%m_%d", "%Y.%m.%d", "%Y%j", "%d%b%Y", "%Y_%B_%d"]
    spellings += ["%d-%m-%Y", "%m_%d_%Y", "%d%m%Y", "%y%m%d", "%b-%d-%Y", "%Y_%j"]
    before = ["ndvi", "B04", "h17v04", "T30TVK", "v2.0", "250m", "tile{n}", "{n}", "c{p:%Y%m%d}"]
    after = [*before, "{e:%Y%m%d}", "{p:%Y-%m-%d}", "{p:%Y%j%H%M%S}", "0001", "10m"]
    dated = 0
    for _ in range(400):
        spelling = rng.choice(spellings)
        parts = [*rng.choice(before, 2), "{d:" + spelling + "}", *rng.choice(after, 2)]
        if spelling == "%y%m%d":  # Nothing shows that it is a date, so it can have no rival.
            parts = ["ndvi", parts[2]]
        times = scenes(rng, 4)
        names = named("_".join(parts) + ".tif", times, rng)
        dating = dates_in(names)
        if dating.dates and not dating.doubt:
            dated += 1
            assert [date.date() for date in dating.dates] == [t.date() for t in times], names
    assert dated > 250


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["a_03-04-2021", "a_05-04-2021"], "day or the month"),
        (["20230105_rain_19990102", "20230107_rain_19990103"], "either 20230105 or 19990102"),
        (["lights_2019_20220530", "lights_2020_20220601"], "either 20220530 or 2019"),
        (["a_200105", "a_200111"], "two digits"),
        (["chirps-v2.0.2018.11.1", "chirps-v2.0.2018.11.2"], "pentads"),
        (["ndvi_2018_mars", "ndvi_2019_juin"], "'mars' beside 2018"),
        (["ndvi_c20180301", "ndvi_c20190301"], "processing"),
        (["snow_2009-10", "snow_2010-11", "snow_2011-12"], "season"),
        (["DJI_2001", "DJI_2002"], "camera"),
        (["x_70301202110_20220101", "x_70418202110_20211201"], "long number"),
    ],
)
def test_a_name_with_two_readings_is_doubted(names, cause):
    assert cause in dates_in(names).doubt


@pytest.mark.parametrize(
    "names",
    [["tile_2001", "tile_2002"], ["r_1610nm", "r_2190nm"], ["a_2021-13-01", "a_2021-02-01"]],
)
def test_other_numbers_are_no_dates(names):
    assert dates_in(names).dates is None


def test_a_number_is_a_time_of_day_where_it_tells_apart_the_files_of_one_date():
    dates = dates_in(["t_20210301_0600", "t_20210301_1800", "t_20210302_0600"]).dates
    assert dates == list(pd.to_datetime(["2021-03-01 06", "2021-03-01 18", "2021-03-02 06"]))


def test_tags_and_names_are_checked_against_each_other():
    names, days = ["a_20210301.tif", "a_20210311.tif"], ["2023-05-01", "2023-05-02"]
    scene = dates_of_files(names, [{"ACQUISITION_DATE": day} for day in days])
    vague = dates_of_files(names, [{"date": day} for day in days])
    assert (scene.dates[0].year, vague.dates[0].year) == (2023, 2021)
    assert "another in its name" in scene.doubt and "another in its name" in vague.doubt
    grib = dates_of_files(["a", "b"], [{"GRIB_VALID_TIME": s} for s in (86400, "90000 sec UTC")])
    assert grib.dates == [datetime(1970, 1, 2), datetime(1970, 1, 2, 1)] and not grib.doubt
    folders = dates_of_files(["x/2021/03/01/red.tif", "x/2021/03/11/red.tif"], [{}, {}])
    assert folders.dates == [datetime(2021, 3, 1), datetime(2021, 3, 11)]


@pytest.mark.parametrize("zone", ["+10:00", "+1000", "-03:30", " -0500", ".25+01", "Z"])
def test_a_time_with_a_zone_is_taken_in_utc(zone):
    texts = [f"2021-03-14T09:30:00{zone}", "2021-03-13T23:45:00Z"]
    expected = [pd.Timestamp(text).tz_convert(None).floor("s") for text in texts]
    assert dates_of_files(["a", "b"], [{"ACQUISITION_DATE": t} for t in texts]).dates == expected
    assert dates_in(texts).dates == expected


def test_a_format_says_which_date_is_meant():
    assert date_in_format("20230105_rain_990102.tif", "rain_%y%m%d") == datetime(1999, 1, 2)
    assert date_in_format("2021/red_d060.tif", "%Y/*_d%j") == datetime(2021, 3, 1)
    assert date_in_format("scene.tif", "%Y") is None
    with pytest.raises(InputError, match="needs %Y"):
        date_in_format("a_0301", "%m%d")


@pytest.mark.parametrize("clock", ["_%I-%M%p", " %I:%M %p", "_%I%M%S_%p", " at %I.%M.%S %p"])
def test_a_clock_of_twelve_hours_is_read(clock):
    times = [datetime(2021, 3, 1, hour, 35) for hour in (0, 9, 12, 13, 23)]
    assert dates_in([f"{time:%Y-%m-%d{clock}}" for time in times]).dates == times
    days = dates_in(["sm_2021-03-01_PM", "sm_2021-03-02_PM"]).dates
    assert days == [datetime(2021, 3, 1), datetime(2021, 3, 2)]


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("T2300-0500", "zone"),
        ("T230000-0500", "zone"),
        (" 23:00 EST", "zone"),
        ("T23_f024", "lead"),
    ],
)
def test_a_shift_in_time_that_is_not_applied_is_told(rest, cause):
    texts = [f"2021-03-0{day}{rest}" for day in (1, 2)]
    tagged = dates_of_files(["a", "b"], [{"ACQUISITION_DATE": text} for text in texts])
    for dating in (dates_in(texts), tagged):
        assert dating.dates[0] == datetime(2021, 3, 1, 23) and cause in dating.doubt


def test_a_folders_year_does_not_stand_for_a_date_that_the_name_completes():
    dating = dates_of_files(["2020/ndvi_12-30.tif", "2021/ndvi_01-15.tif"], [{}, {}])
    assert dating.dates is None and "rest of its folder's date" in dating.doubt
    assert dates_of_files(["2020/B04.tif", "2021/B04.tif"], [{}, {}]).dates


def test_the_name_with_the_fullest_date_is_not_said_to_lack_one():
    assert not odd_names_out(["ndvi_Mai_2021", "ndvi_Okt_2020", "ndvi_Jan_2019"])


@pytest.mark.parametrize("product", ["PM25", "pm2.5", "PM10", "PM_10", "PM_2p5", "AM1"])
def test_a_products_name_is_no_half_of_the_day(product):
    times = [datetime(2021, 3, 1, hour, 30) for hour in (1, 12, 14)]
    assert dates_in([f"{time:%Y%m%d_%H%M}_{product}.tif" for time in times]).dates == times


def test_a_version_in_the_name_leaves_a_folders_year_as_the_date():
    dating = dates_of_files(["2019/ndvi_v0.tif", "2020/ndvi_v1.tif"], [{}, {}])
    assert [date.year for date in dating.dates] == [2019, 2020] and not dating.doubt
