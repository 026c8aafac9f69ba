"""Trial files as breeders and their databases save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.data.reading import read_records
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import problem_of

KNOWN = cb.Cepstral(0, [0.0])
LINES = ["2.1", "2.10", "2.100", "3e2"]


@pytest.fixture
def plots(rng):
    rows, cols = np.indices((4, 6)).reshape(2, -1) + 1
    return pd.DataFrame({"row": rows, "col": cols, "yield": rng.normal(5, 1, 24).round(2)})


@pytest.fixture
def read(tmp_path):
    def write_and_read(table, sep=",", **options):
        table.to_csv(tmp_path / "trial.csv", sep=sep, index=False)
        return cb.read(tmp_path / "trial.csv", **options)

    return write_and_read


def levels(model):
    return problem_of(model).design.terms[1:] or next(
        iter(problem_of(model).design.levels.values())
    )


@pytest.mark.parametrize("name", ["Genotype", "cross"])
def test_labels_that_look_like_numbers_stay_as_typed(name, plots, read):
    table = read(plots.assign(**{name: np.resize(LINES, 24)}))
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    assert levels(cb.FieldModel(f"yield ~ (1|{name})", table, KNOWN)) == LINES
    fixed = levels(cb.FieldModel(f"yield ~ C({name})", table, KNOWN))
    assert fixed == [f"C({name})[T.{line}]" for line in LINES[1:]]


def test_a_measurement_written_in_two_ways_is_still_a_number(plots, read):
    table = read(plots.assign(dose=np.resize(LINES, 24)))
    np.testing.assert_allclose(table["dose"][:4], [2.1, 2.1, 2.1, 300], rtol=1e-15)
    assert levels(cb.FieldModel("yield ~ dose", table, KNOWN)) == ["dose"]


def test_long_codes_named_checks_and_missing_labels(plots, read):
    codes = np.resize(["90071992547409921", "90071992547409922"], 24)
    table = read(plots.assign(barcode=codes, entry=["Control", "", *range(22)]))
    assert table["barcode"].nunique() == 2 and table["entry"][0] == "Control"
    assert table["entry"].isna().sum() == 1


@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize("note", ["3 May 2021", "1 of 2", "10 20; 30 40"])
def test_spaces_in_text_do_not_mislead_the_delimiter(sep, note, plots, read):
    assert set(read(plots.assign(note=note), sep)["note"]) == {note}


@pytest.mark.parametrize(
    "names",
    [
        ("rowNumber", "colNumber"),
        ("Plot_Row", "Plot_Column"),
        ("Range", "Pass"),
        ("Y (m)", "X (m)"),
    ],
)
def test_exported_coordinates_beat_a_stations_place(names, plots, read):
    table = plots.set_axis([*names, "yield"], axis=1).assign(latitude=51.2, longitude=0.4)
    for data in (table, read(table)):
        assert "4 x 6 with 0 gaps" in repr(cb.FieldModel("yield ~ 1", data, KNOWN))


def test_the_response_is_no_coordinate_and_whole_pairs_come_first(plots, read):
    table = plots.set_axis(["lat", "lon", "y"], axis=1)
    for data in (
        table,
        table.assign(x=table["y"] ** 2),
        table.assign(x=table["lon"], y=table["lat"] % 3),
    ):
        for given in (data, read(data)):
            assert "4 x 6 with 0 gaps" in repr(cb.FieldModel("y ~ 1", given, KNOWN))
    with pytest.raises(InputError, match="'y' is the response"):
        cb.FieldModel("y ~ 1", table.drop(columns="lat"), KNOWN)


@pytest.mark.parametrize("fault", [{"yield": np.nan}, {"row": np.nan, "col": np.nan}, {"col": 1}])
@pytest.mark.parametrize("from_file", [False, True])
def test_one_unusable_site_is_named_and_left_out(fault, from_file, plots, read):
    parts = [plots.assign(loc="A", year=1), plots.assign(loc="A", year=2)]
    table = pd.concat([*parts, plots.assign(loc="B", year=1, **fault)], ignore_index=True)
    with pytest.warns(DataWarning, match="Site 'B:1' is left out"):
        table = read(table, site=["loc", "year"]) if from_file else table
        model = cb.FieldModel("yield ~ 1", table, KNOWN, site=["loc", "year"])
    assert problem_of(model).site_names == ["A:1", "A:2"]


def test_a_workbooks_broken_cells_are_named_and_merged_ones_filled(plots, tmp_path):
    plots.assign(rep=np.repeat(["I", "II"], 12)).to_excel(tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active["C3"], book.active["C9"] = "=C2*2", "#DIV/0!"
    book.active.merge_cells("D14:D25")
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(DataWarning, match="C3 holds a formula.*C9 holds #DIV/0!"):
        table = cb.read(tmp_path / "a.xlsx")
    assert table["yield"].count() == 22 and (table["rep"] == "II").sum() == 12


@pytest.mark.parametrize("reader", [cb.read, read_records])
@pytest.mark.parametrize(
    ("names", "step"), [(("row", "col"), 1), (("Row", "Column"), 2), (("y", "x"), 1.5)]
)
def test_covariates_fill_the_cells_that_their_own_file_names(
    names, step, reader, plots, read, tmp_path
):
    table = plots.assign(row=plots["row"] * step, col=plots["col"] * step, dose=plots["yield"] ** 2)
    table = table.rename(columns=dict(zip(("row", "col"), names, strict=True)))
    model = cb.FieldModel("yield ~ dose", read(table.drop([8, 22])), KNOWN)
    table.iloc[[8, 22]].drop(columns="yield").to_csv(tmp_path / "more.csv", index=False)
    site = problem_of(model).sites[0].extended((0, 0), reader(tmp_path / "more.csv"))
    np.testing.assert_allclose(site.cells["dose"], table["dose"])


def test_numbered_entries_as_a_slope_and_a_far_repeated_value_are_queried(plots):
    with pytest.warns(DataWarning, match=r"write C\(entry\)"):
        cb.FieldModel("yield ~ entry", plots.assign(entry=np.arange(24) % 6), KNOWN)
    with pytest.warns(DataWarning, match="is -50 in 6 cells"):
        cb.FieldModel(
            "yield ~ 1",
            plots.assign(**{"yield": plots["yield"].mask(plots["row"] == 2, -50)}),
            KNOWN,
        )


def test_the_default_spectrum_shrinks_to_the_plots_observed(rng):
    field = np.where(np.arange(81).reshape(9, 9) % 4 > 0, np.nan, rng.normal(size=(9, 9)))
    lags = cb.FieldModel("value ~ 1", field).spectrum.parameters["theta"].shape[0]
    assert 1 < lags < np.isfinite(field).sum() < 25


@pytest.mark.parametrize(
    "names",
    [
        ["1E2", "10E1", "100", "5"],
        ["007", "7", "1.1", "1.10"],
        ["12E345", "13E345", "2E1", "20"],
        ["0E1", "0E2", "0", "1"],
    ],
)
@pytest.mark.parametrize("column", ["variety", "cross"])
def test_names_that_are_equal_as_numbers_stay_apart(names, column, plots, read):
    table = read(plots.assign(**{column: np.resize(names, 24)}))
    cells = problem_of(cb.FieldModel(f"yield ~ (1|{column})", table, KNOWN)).sites[0].cells
    assert cells[column].tolist() == names * 6


def test_a_whole_number_with_and_without_its_point_is_queried(plots, read):
    written = np.resize(["2", "2.0", "3", "4"], 24)
    with pytest.warns(DataWarning, match="2, 2.0, which are equal as numbers"):
        table = read(plots.assign(entry=written, cross=written, rep=written))
    assert len(levels(cb.FieldModel("yield ~ (1|entry)", table, KNOWN))) == 4
    assert len(levels(cb.FieldModel("yield ~ (1|rep)", table, KNOWN))) == 3
    with pytest.warns(DataWarning, match="2 and 2.0 are taken for one level"):
        cb.FieldModel("yield ~ (1|cross)", table, KNOWN)


def test_a_measurement_written_in_two_ways_compares_as_one(plots, read):
    table = read(plots.assign(dose=np.resize(["0.5", "0.50", "1e2", "100"], 24)))
    site = problem_of(cb.FieldModel("yield ~ I(dose > 0.5)", table, KNOWN)).sites[0]
    assert site.regressors[1].ravel().tolist() == [0, 0, 1, 1] * 6
    assert set(site.cells["dose"]) == {0.5, 100}


def with_summaries(plots, kind):
    """Plots of varieties whose names are a summary's, and lines that do summarise them."""
    plots = plots.assign(gen=np.resize(["Colt", "SD", "Total", "Mean", "Brule", "Max"], 24))
    numbers = plots[["row", "col", "yield"]]

    def line(label, values):
        return pd.DataFrame([{**values, "gen": label}])

    if kind == "subtotals":
        halves = [plots[:12], plots[12:]]
        lines = [line("Rep 1 total", half[numbers.columns].sum()) for half in halves]
        return plots, [halves[0], lines[0], halves[1], lines[1]]
    below = {
        "sum": [line("TOTAL:", numbers.sum())],
        "no label": [line(None, numbers.sum())],
        "another language": [line("Razem", numbers.sum())],
        "mean": [line("Average", numbers.mean())],
        "several": [line("Mean", {"yield": 5}), line("CV %", numbers.std() / numbers.mean())],
        "label as the row": [line(None, {**numbers.sum(), "row": "Total"})],
    }
    if kind == "rounded mean":
        plots = plots.assign(gen=np.resize(["Colt", "Brule"], 24))
        return plots, [plots, line("Mean", numbers.mean().round())]
    return plots, [plots, *below[kind]]


@pytest.mark.parametrize(
    "kind",
    [
        *("sum", "no label", "another language", "mean", "rounded mean"),
        *("several", "label as the row", "subtotals"),
    ],
)
@pytest.mark.parametrize("from_file", [False, True])
def test_a_summary_is_no_plot_but_a_variety_called_max_is(kind, from_file, plots, read):
    sown, parts = with_summaries(plots, kind)
    table = pd.concat(parts, ignore_index=True)
    with pytest.warns(DataWarning, match="summar"):
        model = cb.FieldModel("yield ~ (1|gen)", read(table) if from_file else table, KNOWN)
    response = problem_of(model).sites[0].response
    np.testing.assert_array_equal(response, sown["yield"].to_numpy().reshape(4, 6))


def test_treatments_and_sites_may_have_a_summarys_name(plots, read):
    water = plots.assign(water=plots["row"].map({1: "none", 2: "min", 3: "average", 4: "max"}))
    assert len(read(water)) == 24
    far = plots.assign(loc="Mean Farm", row=plots["row"] + 100, gen="Colt")
    named_max = plots.assign(loc="B", gen=["Max", *["Colt"] * 23])
    table = pd.concat([plots.assign(loc="A", gen="Colt"), far, named_max])
    assert len(read(table, site="loc")) == 72


@pytest.mark.parametrize("value", ["inf", "-Inf", "1e999", "1e20"])
def test_a_coordinate_that_is_no_place_is_named_with_its_line(value, plots, read):
    table = plots.astype({"col": str})
    table.loc[4, "col"] = value
    with pytest.raises(InputError, match=r"'col' is (-?inf|1e\+20) on line 6"):
        read(table)
