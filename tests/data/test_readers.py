import resource
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError

GRID = np.array([[1.5, 2.25, 3.0, 7.5], [4.5, np.nan, 6.75, 0.5], [2.5, 9.25, 1.75, 8.0]])
styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from([",.", "\t.", "\t,", ";,", ";.", " .", "|."]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "gap": st.sampled_from(["NA", ".", "*", "-"]),
        "title": st.sampled_from([[], ["Barley trial at Höhe", ""]]),
        "pad": st.sampled_from(["", " "]),
    }
)


def as_grid(table, name="value"):
    return table.pivot(index="row", columns="col", values=name).to_numpy(dtype=float)


def random_grid(seed):
    rng = np.random.default_rng(seed)
    grid = np.round(rng.normal(0, 30, rng.integers(3, 9, 2)), 2)
    grid[1, 1] = np.nan
    return grid


def round_trip(folder, rows, style):
    delimiter, decimal = style["marks"]

    def written(cell):
        if not isinstance(cell, float):
            return str(cell)
        return style["gap"] if np.isnan(cell) else f"{cell:.2f}".replace(".", decimal)

    lines = [(style["pad"] + delimiter).join(map(written, row)) for row in rows]
    text = style["end"].join([*style["title"], *lines, ""])
    (folder / "field.txt").write_bytes(text.encode(style["encoding"]))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The file is not UTF-8")
        return cb.read(folder / "field.txt")


@given(
    st.integers(0, 10**6),
    styles,
    st.sampled_from([("row", "col"), ("Row", "COLUMN"), ("Y", "x"), ("lat", "Lon")]),
)
def test_a_long_table_survives_any_way_of_saving(tmp_path_factory, seed, style, names):
    grid = random_grid(seed)
    varieties = ["007", "NA12", "Maris"]
    records = [[i + 1, j + 1, varieties[j % 3], float(v)] for (i, j), v in np.ndenumerate(grid)]
    shuffled = [records[k] for k in np.random.default_rng(seed).permutation(len(records))]
    table = round_trip(tmp_path_factory.mktemp("t"), [[*names, "gen", "yield"], *shuffled], style)
    np.testing.assert_array_equal(as_grid(table, "yield"), grid)
    assert set(table["gen"]) == set(varieties) and table["row"].dtype.kind == "i"
    assert repr(names[0]) in table.attrs["read_as"][-1]


@given(st.integers(0, 10**6), styles, st.booleans())
def test_a_matrix_survives_any_way_of_saving(tmp_path_factory, seed, style, labelled):
    grid = random_grid(seed)
    rows = grid.tolist()
    if labelled:
        header = ["plot", *(f"V{j + 1}" for j in range(grid.shape[1]))]
        rows = [header, *([i + 1, *row] for i, row in enumerate(rows))]
    table = round_trip(tmp_path_factory.mktemp("m"), rows, style)
    np.testing.assert_array_equal(as_grid(table), grid)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('"row" "col" "v"\n"1" 1 1 2.5\n"2" 1 2 NA\n', [2.5, np.nan]),
        ('row,col,v\n1,1,"1,234.5"\n\n1,2,"12,000"\n', [1234.5, 12000]),
        ("row;col;v\n1;1;1.234,5\n;;\n1;2;12 000\n", [1234.5, 12000]),
        ("sep=;\nRange;Bed;v\n1;1;2,5\n1;2;\n", [2.5, np.nan]),
    ],
)
def test_habits_of_r_and_of_spreadsheets(read, text, values):
    np.testing.assert_array_equal(read(text)["v"], values)


@pytest.mark.parametrize(
    ("text", "option", "answer"),
    [
        ("row\tcol\tv\n1\t1\t1,234\n1\t2\t2,345\n", "decimal", ","),
        ("row,col,v\n1,1,2.5\n1,2,-9999\n1,3,3.5\n", "no_data", -9999),
        ("1.5,2.5\n,\n3.5,4.1\n", "empty_rows", "gaps"),
        ("1,2,3\n7,4,9\n5,5,2\n", "labels", "none"),
        ("1,1,2.5\n1,2,3.5\n1,3,1.5\n2,1,4.5\n2,2,0.5\n2,3,2.5\n", "layout", "matrix"),
        ("plot,4.5,2.5,9.1\n1.5,2.5,8.5,1.5\n7.5,3.5,0.5,2.5\n", "labels", "both"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, option, answer):
    with pytest.raises(InputError, match=f"{option}="):
        read(text)
    if not text.startswith("plot"):
        assert len(read(text, **{option: answer})) > 1


def test_totals_round_a_matrix_are_not_data(read):
    with pytest.warns(DataWarning, match="summary, and is skipped"):
        table = read(",1,2,3,Mean\n1,1.5,2.5,5,3\n2,3.5,4.5,1,3\n3,2,4,9,5\nTotal,7,11,15,11\n")
    assert as_grid(table).shape == (3, 3)
    with pytest.raises(InputError, match="'Gesamt', is unlike"):
        read(",1,2,3\n1,1.5,2.5,5\n2,3.5,4.5,1\n3,2,4,9\nGesamt,7,11,15\n")


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Sown in May"]]).to_excel(
            book, sheet_name="Notes", header=False, index=False
        )
        pd.DataFrame(GRID).to_excel(book, sheet_name="2019", startrow=2)
    np.testing.assert_array_equal(as_grid(cb.read(path)), GRID)
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame(2 * GRID).to_excel(book, sheet_name="2020", header=False, index=False)
    with pytest.raises(InputError, match=r"several sheets.*sheet="):
        cb.read(path)
    np.testing.assert_array_equal(as_grid(cb.read(path, sheet="2020")), 2 * GRID)


@pytest.mark.parametrize("kind", ["nc", "zarr", "tif", "asc"])
def test_rasters_keep_their_coordinates_and_crs_through_to_predictions(kind, tmp_path):
    import rioxarray  # noqa: F401

    coords = {"y": [5075.0, 5045.0, 5015.0], "x": [315.0, 345.0, 375.0, 405.0]}
    raster = xr.DataArray(GRID, coords, name="value").rio.write_crs("EPSG:32633")
    path = tmp_path / f"field.{kind}"
    if kind == "nc":
        raster.to_netcdf(path)
    elif kind == "zarr":
        raster.to_zarr(path, consolidated=False)
    else:
        raster.fillna(-9999).rio.write_nodata(-9999).rio.to_raster(path)
    table = cb.read(path)
    np.testing.assert_array_equal(as_grid(table), GRID)
    model = cb.FieldModel("value ~ 1", table, cb.Cepstral(0, [1.0]))
    predicted = model.predict(model.sample(20, random_seed=1, compute_convergence_checks=False))
    np.testing.assert_array_equal(predicted["observed"], GRID)
    assert {name: predicted[name].values.tolist() for name in coords} == coords
    assert predicted.rio.crs.to_epsg() == 32633


def test_arrays_and_bands(tmp_path):
    np.save(tmp_path / "one.npy", GRID.astype("float32"))
    np.testing.assert_array_equal(as_grid(cb.read(tmp_path / "one.npy")), GRID)
    np.save(tmp_path / "two.npy", [GRID, -GRID])
    xr.DataArray([GRID, -GRID], dims=("time", "lat", "lon"), name="value").to_netcdf(
        tmp_path / "two.nc"
    )
    for name in ("two.npy", "two.nc"):
        with pytest.raises(InputError, match="band=1"):
            cb.read(tmp_path / name)
        np.testing.assert_array_equal(as_grid(cb.read(tmp_path / name, band=2)), -GRID)
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with pytest.raises(InputError, match="Cannot read"):
        cb.read(tmp_path / "pickle.npy")


def test_a_missing_extra_gives_the_install_command(monkeypatch, tmp_path):
    (tmp_path / "field.tif").write_bytes(b"II*\0....")
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(InputError, match=r'pip install "cepstral-bayes\[raster\]"'):
        cb.read(tmp_path / "field.tif")


def test_a_mistyped_row_is_refused_under_a_memory_cap(tmp_path):
    table = cb.datasets.wheat()
    table.loc[41, "row"] = 20_000_000
    table.to_csv(tmp_path / "typo.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "cepstral_bayes", "inspect", tmp_path / "typo.csv"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2),
    )
    assert done.returncode == 2 and "20000000" in done.stderr and "41" in done.stderr
