"""Each cell's centre and value, in and out, against GDAL's reading of generated rasters."""

import gdal_oracle as gdal
import numpy as np
import pytest
import rasterio
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore::PendingDeprecationWarning",
    "ignore::rasterio.errors.NotGeoreferencedWarning",
    "ignore:There is nothing to fill",  # These tests mask the gaps, so that nothing is fitted.
)
OUTPUTS = ("out.tif", "out.nc", "out.zarr")
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
MAP_COLUMNS = [
    ("xc", "yc"),
    ("x", "y"),
    ("X", "Y"),
    ("rlon", "rlat"),
    ("lon", "lat"),
    ("longitude", "latitude"),
]


def cells_of_table(table):
    x, y = next(pair for pair in MAP_COLUMNS if pair[0] in table)
    crs = rasterio.CRS.from_user_input(table.attrs["crs"])
    return gdal.Cells(crs, *(table[name].to_numpy() for name in (x, y, "value")))


def zarr_cannot_hold(source, edit):
    if source.recipe["lie"] in ("turned", "sheared"):
        return "rotated grid in Zarr"
    return "single row or column in Zarr" if edit == "one row" else None


def check_fill(data, out, source, edit="whole", count=gdal.ROWS * gdal.COLS):
    """All is masked, so that nothing is fitted and the gaps stay."""
    shape = source.values.shape
    if isinstance(data, xr.Dataset | xr.DataArray):
        variables = data.values() if isinstance(data, xr.Dataset) else [data]
        shape = next(one.shape[-2:] for one in variables if one.ndim >= 2)
    options = {"mask": np.ones(shape), "out": out, "overwrite": True}
    if out.suffix == ".zarr" and (cause := zarr_cannot_hold(source, edit)):
        with pytest.raises(InputError, match=cause):
            cb.fill(data, **options)
    else:
        cb.fill(data, **options)
        gdal.assert_same_cells(gdal.cells_of(gdal.gdal_name(out, "mean")), source, count)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", gdal.FORMATS)
def test_a_path_is_read_and_written_in_each_format(kind, seed, tmp_path):
    source = gdal.generate(kind, seed, tmp_path)
    gdal.assert_same_cells(cells_of_table(cb.read(source.path)), source)
    for name in OUTPUTS:
        check_fill(source.path, tmp_path / name, source)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", gdal.FORMATS)
def test_an_xarray_object_however_it_was_opened_and_cut(kind, seed, tmp_path):
    source = gdal.generate(kind, 100 + seed, tmp_path)
    for turn, opened in enumerate(gdal.openers(source).values(), seed + gdal.FORMATS.index(kind)):
        edit = list(gdal.EDITS)[turn % len(gdal.EDITS)]
        data, count = gdal.edited(opened(), edit)
        out = tmp_path / f"{turn}_{OUTPUTS[turn % len(OUTPUTS)]}"
        check_fill(data, out, source, edit, count)


@pytest.mark.slow
@pytest.mark.parametrize("kind", gdal.FORMATS)
def test_predictions_lie_where_the_data_did(kind, tmp_path):
    source, turn = gdal.generate(kind, 200, tmp_path), gdal.FORMATS.index(kind)
    opened = next(iter(gdal.openers(source).values()))()
    forms = [
        (cb.read(source.path), gdal.ROWS * gdal.COLS),
        gdal.edited(opened, ["cropped", "mirrored", "transposed", "thinned"][turn % 4]),
    ]
    for (data, count), out in zip(forms, ("out.tif", "out.nc"), strict=True):
        model, fit = cb.FieldModel("value ~ 1", data, cb.Cepstral(0, [0.0])), tmp_path / "fit.nc"
        model.save(model.sample(2, chains=1, compute_convergence_checks=False), fit, overwrite=True)
        assert main(["predict", str(fit), "--out", str(tmp_path / out)]) == 0
        with rasterio.open(name := gdal.gdal_name(tmp_path / out, "observed")) as file:
            band = file.descriptions.index("observed") + 1 if file.count > 1 else 1
        gdal.assert_same_cells(gdal.cells_of(name, band), source, count)


def test_the_oracle_sees_a_shift_a_flip_and_another_projection(tmp_path):
    source = gdal.generate("CF", 0, tmp_path)
    cells = source.cells
    for wrong in [
        cells._replace(x=cells.x + 0.01 * source.side),
        cells._replace(y=cells.y[::-1]),
        cells._replace(values=cells.values + source.step),
        cells._replace(crs=rasterio.CRS.from_epsg(3857)),
    ]:
        with pytest.raises(AssertionError):
            gdal.assert_same_cells(wrong, source)
