"""Images, stacks and scenes, from the input to the file that GDAL reads."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import reference as ref
import rioxarray  # noqa: F401
import xarray as xr
from distributed import Client

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import ApproximationWarning, DataWarning, InputError
from cepstral_bayes.filling.tiling import scenes, tiles

SPECTRUM = ref.density(ref.MILD, (0.7, 0.6))
PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)
SHAPE = (48, 48)


def raster(values):
    coords = {
        "y": 4e6 - 15 - 30.0 * np.arange(values.shape[-2]),
        "x": 500_015 + 30.0 * np.arange(values.shape[-1]),
    }
    dims = ("time", "y", "x")[-values.ndim :]
    return xr.DataArray(values, coords, dims, attrs={"units": "K"}).rio.write_crs(32630)


def cloudy(shape, rng, share=0.25):
    sky = ref.simulate(ref.density({(0, 0): 0.0}, (0.8, 0.8)), shape, rng)
    return sky > np.quantile(sky, 1 - share)


def covered(filled, truth, cloud):
    return float((abs(filled["mean"] - truth) < 1.96 * filled["sd"]).values[cloud].mean())


@pytest.fixture(scope="module")
def image():
    rng = np.random.default_rng(1)
    truth, cloud = (
        raster((300 + ref.simulate(SPECTRUM, SHAPE, rng)).astype("float32")),
        cloudy(SHAPE, rng),
    )
    return truth, cloud, truth.where(~cloud)


def test_an_image_comes_back_as_it_was_given_and_near_the_best_possible(image):
    truth, cloud, seen = image
    turned = seen.transpose("x", "y").isel(y=slice(None, None, -1)).expand_dims(band=[1])
    filled = cb.fill(turned, random_seed=1)
    assert (
        filled["mean"].dims == turned.dims
        and filled["sd"].dtype == "float32"
        and filled.rio.crs == 32630
    )
    xr.testing.assert_equal(turned.fillna(filled["mean"]), filled["mean"])
    filled = filled.squeeze("band").transpose("y", "x").sel(y=truth["y"])
    assert not filled["sd"].values[~cloud].any() and 0.92 < covered(filled, truth, cloud) < 0.98
    best, covariance = ref.conditional(
        seen.values - 300.0, ref.covariance(ref.acf(SPECTRUM, SHAPE))
    )
    assert np.mean((filled["mean"].values[cloud] - 300 - best) ** 2 / np.diag(covariance)) < 0.08


@pytest.mark.parametrize("kind", ["tif", "nc", "zarr"])
@pytest.mark.parametrize("south_up", [False, True])
def test_gdal_reads_each_kind_of_file_in_its_place(image, tmp_path, kind, south_up):
    truth, out = (
        image[0].isel(y=slice(None, None, 1 - 2 * south_up), x=slice(40)),
        tmp_path / f"out.{kind}",
    )
    cb.fill(truth, out=out)
    name = {"tif": out, "nc": f"netcdf:{out}:mean", "zarr": f'ZARR:"{out}":/mean'}[kind]
    with rasterio.open(name) as file:
        assert file.crs == 32630 and file.res == (30, 30)
        assert file.read(1)[file.index(*(PLACE @ (7.5, 3.5)))] == image[0][3, 7]
    with pytest.raises(InputError, match="overwrite"):
        cb.fill(truth, out=out)
    cb.fill(truth + 1, out=out, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == [out.name]


@pytest.mark.parametrize("name", ["{}/out.tif", "netcdf:{}/out.nc:mean"])
def test_a_turned_raster_keeps_its_transform(image, tmp_path, name):
    turned, values = PLACE @ rasterio.Affine.rotation(20), image[0].values
    with rasterio.open(
        tmp_path / "in.tif", "w", "GTiff", 48, 48, 1, "EPSG:32630", turned, "float32"
    ) as file:
        file.write(values, 1)
    cb.fill(tmp_path / "in.tif", out=tmp_path / ("out.tif" if "tif" in name else "out.nc"))
    with rasterio.open(name.format(tmp_path)) as file:
        assert file.transform.almost_equals(turned) and np.array_equal(file.read(1), values)


@pytest.mark.slow
def test_the_command_takes_a_mask_and_predict_writes_rasters_too(image, tmp_path, capsys):
    truth, cloud, seen = image
    land = truth.notnull() & (truth["x"] < 500_100)
    seen.fillna(-9999).rio.write_nodata(-9999).rio.to_raster(tmp_path / "in.tif")
    land.astype("uint8").rio.to_raster(tmp_path / "land.tif")
    files = [str(tmp_path / name) for name in ("in.tif", "out.tif", "land.tif", "fit")]
    assert main(["fill", *files[:2], "--mask", files[2], "--seed", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["solver"] == "torus"
    with rasterio.open(files[1]) as file:
        assert file.transform == PLACE and file.descriptions == ("mean", "sd")
        np.testing.assert_array_equal(np.isnan(file.read(1)), cloud & land)
        np.testing.assert_array_equal(file.read(1)[~cloud], truth.values[~cloud])
    model = cb.FieldModel("value ~ 1", cb.read(files[0]), cb.Cepstral(1, ref.MILD), solver="torus")
    model.save(model.sample(4, compute_convergence_checks=False), files[3])
    for name, opened in [("p.tif", "{}"), ("p.nc", "netcdf:{}:mean")]:
        assert main(["predict", files[3], "--extend", "1", "--out", str(tmp_path / name)]) == 0
        with rasterio.open(opened.format(tmp_path / name)) as file:
            assert file.crs == 32630 and file.transform == PLACE @ rasterio.Affine.translation(
                -1, -1
            )
            np.testing.assert_array_equal(file.read(1)[1:-1, 1:-1][~cloud], truth.values[~cloud])


@pytest.mark.slow
def test_dates_borrow_from_each_other_even_where_half_is_cloud(image, rng):
    pattern, dates = 3 * image[0].values.astype(float), pd.date_range("2020-06-01", periods=10)
    truth = raster(
        np.array([pattern + 2 * rng.normal() + ref.simulate(SPECTRUM, SHAPE, rng) for _ in dates])
    )
    cloud = np.array([cloudy(SHAPE, rng, 1.0 if i == 4 else 0.45) | (i == 4) for i in range(10)])
    stack = truth.where(~cloud).assign_coords(time=dates)
    filled = cb.fill(stack, layer="time", at=["2020-06-03", dates[4]], random_seed=1)
    assert filled["mean"].dims == stack.dims and list(filled["time"]) == list(stack["time"][[2, 4]])
    one, none = filled.isel(time=0), filled.isel(time=1)
    alone = cb.fill(stack[2], random_seed=1)
    errors = [abs(f["mean"] - truth[2]).values[cloud[2]].mean() for f in (one, alone)]
    assert errors[0] < 0.55 * errors[1] and 0.92 < covered(one, truth[2], cloud[2]) < 0.98
    assert none["sd"].min() > 2 * one["sd"].mean() and covered(none, truth[4], cloud[4]) > 0.85
    assert cb.fill(stack, layer="time", at=dates[4])["mean"].dims == ("y", "x")


def test_a_covariate_is_used_and_its_gaps_are_told_of(image, rng):
    truth, cloud, seen = image
    height = raster(rng.normal(size=SHAPE))
    with pytest.warns(DataWarning, match="lack a covariate"):
        filled = cb.fill(
            seen + 9 * height, covariates=height[::-1].where(height["x"] > 500_050), random_seed=1
        )
    errors = abs(filled["mean"] - truth - 9 * height).values[cloud]
    assert np.nanmean(errors) < 1 and np.isnan(errors).sum() == cloud[:, :2].sum()


def test_points_are_averaged_into_cells():
    y, x = np.indices((3, 4)).reshape(2, -1) * 10.0
    points = pd.DataFrame(
        {"x": np.r_[x + 1, x + 9], "y": np.r_[y + 2, y + 7], "depth": np.r_[x + y, x + y + 2]}
    )
    filled = cb.fill(points, cell_size=10, crs="EPSG:32630")
    assert filled["mean"].sel(y=25, x=15) == 31 and filled.rio.crs == 32630
    assert filled.rio.transform() == rasterio.Affine(10, 0, 0, 0, -10, 30)


def test_lines_out_of_order_and_across_a_seam_come_back_in_their_own(image):
    given = xr.DataArray(image[0].values[:3, :4], {"lat": [0.0, 1, 3], "lon": [0.0, 1, 358, 359]})
    xr.testing.assert_equal(cb.fill(given)["mean"], given)


def test_what_does_not_match_is_refused(image):
    truth, _, seen = image
    for options, message in [
        ({"covariates": truth[1:]}, "does not match.*reproject_match"),
        (
            {"covariates": {"dem": truth.assign_coords(x=truth["x"] + 15)}},
            "dem does not match.*x runs",
        ),
        ({"mask": truth.rio.write_crs(32631)}, "another CRS"),
        ({"layer": "time"}, "one of the dimensions"),
        ({"at": 1}, "name their dimension"),
        ({"out": "a.png"}, "must end in"),
        ({"data": seen.expand_dims(time=2)}, "further dimensions"),
        ({"data": seen.expand_dims(time=2), "layer": "time", "at": 5}, "no time 5"),
        ({"data": seen.fillna(np.inf)}, "infinite"),
        ({"data": seen * np.nan}, "0 observed values"),
    ]:
        with pytest.raises(InputError, match=message):
            cb.fill(**{"data": seen, **options})


@pytest.mark.slow
def test_a_scene_is_tiled_agrees_with_a_whole_fill_and_resumes(rng, tmp_path, monkeypatch):
    truth, cloud = raster(ref.simulate(SPECTRUM, (190, 150), rng)), cloudy((190, 150), rng)
    scene, out, fits, done = truth.where(~cloud).chunk(70), tmp_path / "out.zarr", [], []
    for name, value in {"MOST_AT_ONCE": 5000, "TILE": 64, "SAMPLE": 48}.items():
        monkeypatch.setattr(tiles, name, value)
    learn, save = scenes.FieldFiller.learn, scenes.Checkpoints.save

    def save_until_killed(store, name, *facts, **arrays):
        done.append(name)
        if len(done) == 6:
            raise KeyboardInterrupt
        save(store, name, *facts, **arrays)

    monkeypatch.setattr(
        scenes.FieldFiller, "learn", lambda *given: fits.append(learn(*given)) or fits[-1]
    )
    monkeypatch.setattr(scenes.Checkpoints, "save", save_until_killed)
    with pytest.raises(KeyboardInterrupt):
        cb.fill(scene, out=out, random_seed=1)
    assert not out.exists()
    with Client(
        n_workers=1, processes=False, host="tcp://127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        written = cb.fill(scene, out=out, random_seed=1).compute()
    assert len(done) == 9 + 1 and [p.name for p in tmp_path.iterdir()] == [out.name]
    monkeypatch.setattr(scenes.FieldFiller, "learn", lambda *_: fits[0])
    lazy = cb.fill(scene, random_seed=1)
    assert lazy.chunks and lazy.attrs["tiles"] == 9 and 0 < lazy.attrs["seam_error"] < 0.05
    xr.testing.assert_allclose(lazy, written)
    assert 0.93 < covered(written, truth, cloud) < 0.97
    with pytest.warns(ApproximationWarning, match="The cloud round row"):
        cb.fill(scene.where(scene["y"] > 4e6 - 30 * 60))
    monkeypatch.setattr(tiles, "MOST_AT_ONCE", 10**6)
    whole = cb.fill(scene, random_seed=1)
    assert abs((written["mean"] - whole["mean"]) / whole["sd"]).values[cloud].max() < 0.15


@pytest.mark.slow
def test_a_noise_free_image_is_filled(image):
    rows, cols = np.indices(SHAPE)
    truth, cloud = np.sin(rows / 5) * np.cos(cols / 6), image[1]
    filled = cb.fill(np.where(cloud, np.nan, truth), random_seed=1)
    assert (
        abs(filled["mean"] - truth).values[cloud].mean() < 0.2 * truth.std()
        and covered(filled, truth, cloud) > 0.9
    )


def test_a_datasets_only_stack_needs_no_naming(image):
    stack = image[0].expand_dims(time=2)
    filled = cb.fill(xr.Dataset({"height": image[0] + 1, "heat": stack}), layer="time")
    np.testing.assert_array_equal(filled["mean"], stack)
