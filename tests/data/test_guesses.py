"""What a table's reader decides is shown, and can be overruled."""

import gzip

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.data.labelled import read_cells
from cepstral_bayes.data.numbers import likely_no_data
from cepstral_bayes.errors import DataWarning, InputError


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "field.csv").write_text(text)
        return cb.read(tmp_path / "field.csv", **options)

    return read_text


def shown(table):
    return "; ".join(table.attrs["read_as"])


def test_gap_codes_are_counted_and_a_name_can_be_kept(read):
    text = "row,col,region,y\n1,1,EU,2.5\n1,2,NA,*\n1,3,NA,3.5\n"
    table = read(text)
    assert table["region"].isna().sum() == 2
    assert "'region' written as 'NA' (2)" in shown(table) and "'*' (1)" in shown(table)
    assert read(text, keep="NA")["region"].tolist() == ["EU", "NA", "NA"]
    with pytest.raises(InputError, match="both no_data and keep"):
        read(text, keep="NA", no_data="NA")


def test_a_dash_beside_a_plus_is_a_level_unless_it_is_declared_a_gap(read):
    text = "row,col,sprayed,y\n1,1,+,2.5\n1,2,-,-\n1,3,-,3.5\n"
    table = read(text)
    assert table["sprayed"].tolist() == ["+", "-", "-"] and "as a level" in shown(table)
    np.testing.assert_array_equal(table["y"], [2.5, np.nan, 3.5])
    assert read(text, no_data="-")["sprayed"].isna().sum() == 2


def test_a_thousands_separator_is_shown_with_its_reading(read):
    text = "row\tcol\th\ty\n1\t1\t0.5\t1,234\n1\t2\t0.7\t2,345\n"
    assert "'1,234' is 1234" in shown(read(text))
    table = read(text, decimal=",")
    assert table["y"].tolist() == [1.234, 2.345] and "'h' as text" in shown(table)


def test_names_that_begin_with_a_hash_are_not_comments(read):
    table = read("gen,row,col,y\n#1,1,1,2.5\n#2,1,2,1.5\n#3,1,3,3.5\n")
    assert table["gen"].tolist() == ["#1", "#2", "#3"]
    text = "gen,rep,row,col,y\nA,I,1,1,2.5\n# 2,I,1,2,1.5\nB,I,1,3,3.5\n"
    with pytest.warns(DataWarning, match="Line 3.*--keep=#"):
        assert len(read(text)) == 2
    assert read(text, keep="#")["gen"].tolist() == ["A", "# 2", "B"]
    assert "comments skipped from line 3" in shown(read(text.replace("# 2,I,1,2,1.5", "# wet")))


def test_records_above_the_header_are_named_and_the_header_can_be_given(read):
    text = "1,1,9.5\nrow,col,y\n1,2,2.5\n1,3,3.5\n"
    with pytest.warns(DataWarning, match="Line 1 looks like a record.*--header=2"):
        read(text)
    assert read(text, header=2)["y"].tolist() == [2.5, 3.5]
    with pytest.raises(InputError, match="past the end"):
        read(text, header=9)
    assert len(read("a note\n" * 300 + "row;col;y\n1;1;2,5\n1;2;3,5\n", header=301)) == 2


def test_a_first_column_without_a_heading_is_kept_if_it_holds_names(read):
    assert read(",row,col,y\nA,1,1,2.5\nB,1,2,3.5\n")["column_1"].tolist() == ["A", "B"]
    assert "record numbers" in shown(read(",row,col,y\n1,1,1,2.5\n2,1,2,3.5\n"))


def test_the_sheets_that_were_passed_over_are_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["sown late"]}).to_excel(book, sheet_name="Notes", index=False)
        plots = pd.DataFrame({"row": [1, 1], "col": [1, 2], "y": [2.5, 3.5]})
        plots.to_excel(book, sheet_name="Plots", index=False)
    assert "'Plots', and not ['Notes']" in shown(cb.read(tmp_path / "book.xlsx"))


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_marker_file_of_60_000_columns_is_read(delimiter, tmp_path, rng):
    calls = rng.integers(3, size=(2, 60_000)).astype(str)
    header = ["line", *(f"SNP{number}" for number in range(calls.shape[1]))]
    rows = [header, ["A", *calls[0]], ["B", *calls[1]]]
    (tmp_path / "markers.txt").write_text("\n".join(map(delimiter.join, rows)))
    np.testing.assert_array_equal(read_cells(tmp_path / "markers.txt").to_numpy(str), calls)


DOSES = "row,col,dose,y\n0,0,0,2.5\n0,1,50,0\n1,0,50,3.5\n1,1,0,4\n2,0,50,3\n2,1,50,5\n"


def test_a_no_data_code_spares_the_grid_and_can_be_kept_to_one_column(read):
    table = read(DOSES, no_data=0)
    assert table["row"].tolist() == [0, 0, 1, 1, 2, 2]
    assert "no_data made gaps in 'dose' (2), 'y' (1)" in shown(table)
    with pytest.warns(DataWarning, match="missing covariate.*--no-data=y=0"):
        cb.FieldModel("y ~ 0 + dose", table, cb.Nugget())
    assert read(DOSES, no_data="y=0").isna().sum().tolist() == [0, 0, 0, 1]
    with pytest.raises(InputError, match="names the column 'yield'"):
        read(DOSES, no_data="yield=0")


def test_advice_suits_the_file_and_can_be_pasted(read, tmp_path):
    with pytest.raises(InputError, match="1, 2, 3 for A, B, C"):
        read("row,col,y\n1,A,2\n1,B,3\n2,A,4\n2,B,5\n")
    with pytest.warns(DataWarning, match="--no-data='<5'"):
        read("row,col,y\n1,1,<5\n1,2,6\n2,1,7\n2,2,8\n")
    (tmp_path / "calls.vcf.gz").write_bytes(gzip.compress(b"#CHROM\tPOS\n"))
    with pytest.raises(InputError, match="with gunzip"):
        read_cells(tmp_path / "calls.vcf.gz")
    calls = pd.DataFrame([["0/0/1/1", "0/0/0/1"], ["0/1/1/1", "0/0/0/0"]], ["a", "b"])
    with pytest.raises(InputError, match="polyploid"):
        cb.relationship(calls)


@pytest.mark.parametrize("code", [-9, 999])
def test_a_short_code_is_suspected_only_far_from_the_other_values(code):
    assert likely_no_data(np.r_[np.linspace(45, 60, 20), code]) == (code, 1)
    assert likely_no_data(np.r_[np.linspace(0, 900, 20), code]) is None
