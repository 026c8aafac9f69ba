"""What a table's reader decides is shown, and can be overruled."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.data.tables.labelled import read_cells
from cepstral_bayes.data.tables.numbers import likely_no_data
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.filling.io.inputs import as_raster
from cepstral_bayes.model.field_model import problem_of
from cepstral_bayes.posterior.trials.levels import reference_grid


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


def book(rows=4, cols=6):
    row, col = np.indices((rows, cols)).reshape(2, -1) + 1
    y = np.random.default_rng(0).normal(50, 3, len(row)).round(2)
    return pd.DataFrame({"row": row, "col": col, "y": y})


def test_one_no_data_code_does_not_vouch_for_another(read):
    text = book().to_csv(index=False) + "5,1,n.d.\n5,2,-9999\n"
    with pytest.warns(DataWarning, match="'y' is -9999 .line 27"):
        table = read(text, no_data="n.d.")
    with pytest.warns(DataWarning, match="'y' is -9999 in 1 cells"):
        cb.FieldModel("y ~ 1", table)
    for none in ("none", "y=none"):
        cb.FieldModel("y ~ 1", read(text, no_data=["n.d.", none]))


def test_nor_does_it_in_a_raster(tmp_path, rng):
    values = rng.normal(50, 3, (9, 9))
    values[0, :2] = 0, -9999
    xr.DataArray(values, dims=("y", "x"), name="v").to_netcdf(tmp_path / "a.nc")
    with pytest.warns(DataWarning, match="leaves a suspect value.*-9999"):
        cb.read(tmp_path / "a.nc", no_data=0)
    assert cb.read(tmp_path / "a.nc", no_data=[0, "none"])["v"].min() == -9999


def test_a_code_in_a_covariate_or_a_fields_array_is_pointed_out():
    import pymc as pm

    table = book().assign(x=np.r_[-9999, np.linspace(4, 6, 23)])
    with pytest.warns(DataWarning, match="'x' is -9999"):
        cb.FieldModel("y ~ x", table)
    with pm.Model(), pytest.warns(DataWarning, match="y is -9999"):
        cb.GaussianField("y", cb.Cepstral(1), observed=table["x"].to_numpy().reshape(4, 6))
    table.attrs["no_data"] = "none"
    assert cb.FieldModel("x ~ 1", table).pymc


def test_an_arrays_band_axis_is_shown_and_doubted(tmp_path, rng):
    np.save(tmp_path / "a.npy", rng.normal(size=(40, 20, 30)))
    with pytest.warns(DataWarning, match=r"40 x 20 cells.*array\[0\]"):
        cb.read(tmp_path / "a.npy", band=1)
    picture = rng.normal(size=(12, 20, 3))
    np.save(tmp_path / "a.npy", picture)
    assert "band 2 of 3 along axis 2" in shown(cb.read(tmp_path / "a.npy", band=2))
    with pytest.warns(DataWarning, match="12 layers of 20 x 3"):
        assert "along axis 0" in as_raster(picture).encoding["reading"].bands


def test_a_rasters_decoding_is_shown_in_the_words_of_fill(tmp_path, rng):
    values = xr.DataArray(rng.uniform(4, 6, (9, 9)), dims=("y", "x"), name="v")
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    values.attrs["valid_range"] = np.array([0, 700], "int16")
    values.to_netcdf(tmp_path / "a.nc", encoding={"v": packing})
    notes = shown(cb.read(tmp_path / "a.nc"))
    reading = as_raster(tmp_path / "a.nc").encoding["reading"]
    assert reading.scale in notes and reading.no_data in notes and reading.mask in notes
    assert "scale 0.01" in notes and "-1, from _FillValue" in notes and "valid range" in notes


def test_sites_with_unequal_steps_are_pointed_out(read):
    wide = book().assign(site="B", row=lambda table: 2 * table["row"] - 1)
    table = pd.concat([book().assign(site="A"), wide])
    for data in (table, read(table.to_csv(index=False), site="site")):
        with pytest.warns(DataWarning, match="rows are 1 apart at site 'A' and 2 apart at 'B'"):
            cb.FieldModel("y ~ site", data, site="site")
    cb.FieldModel("y ~ site", table, site="site", shared_spectrum=False)


def test_rival_coordinates_are_pointed_out_only_if_they_give_other_neighbours():
    table = book()
    cb.FieldModel("y ~ 1", table.assign(range=9 - table["col"], bed=table["col"] // 2))
    cb.FieldModel("y ~ range", table.assign(range=np.sin(np.arange(24))))
    table["range"] = 3 * table["col"] % 7
    with pytest.warns(DataWarning, match="columns from 'col', but 'row' and 'range'"):
        cb.FieldModel("y ~ 1", table)
    cb.FieldModel("y ~ 1", table, row="row", col="range")


def test_a_merged_whole_number_is_shown(tmp_path):
    import openpyxl

    book().assign(block=1).to_excel(tmp_path / "a.xlsx", index=False)
    workbook = openpyxl.load_workbook(tmp_path / "a.xlsx")
    workbook.active.merge_cells("D2:D4")
    workbook.save(tmp_path / "a.xlsx")
    assert "merged cells D2:D4" in shown(cb.read(tmp_path / "a.xlsx"))


def test_a_skipped_letter_among_a_matrixs_labels_is_pointed_out(read, rng):
    matrix = pd.DataFrame(rng.normal(size=(5, 6)).round(2), list("ABCFG"), range(1, 7))
    with pytest.warns(DataWarning, match="row labels go from C to F"):
        read(matrix.to_csv())
    read(matrix.set_axis(list("EDCBA")).to_csv())


def test_a_decimal_that_could_be_thousands_is_shown(read):
    text = "row,col,y\n1,1,5.879\n1,2,4.120\n"
    assert "'5.879' in 'y' as a decimal" in shown(read(text))
    assert read(text, decimal=",")["y"].tolist() == [5879, 4120]
    assert "as a decimal" not in shown(read(text + "1,3,4.5\n"))


def test_a_vrts_missing_source_is_named(tmp_path):
    pytest.importorskip("rioxarray")
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="4" rasterYSize="4"><VRTRasterBand dataType="Float32" band="1">'
        '<SimpleSource><SourceFilename relativeToVRT="1">gone.tif</SourceFilename>'
        "<SourceBand>1</SourceBand></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match=r"gone\.tif"):
        cb.read(tmp_path / "a.vrt")


def test_a_factor_that_is_both_fixed_and_random_is_pointed_out():
    table = book().assign(gen=list("abcd") * 6, block=list("uvw") * 8)
    with pytest.warns(DataWarning, match=r"\(1\|gen\) is confounded"):
        cb.FieldModel("y ~ gen + (1|gen)", table)
    cb.FieldModel("y ~ gen + block + (1|gen:block)", table)


def test_a_covariate_with_one_rare_value_is_pointed_out():
    table = book().assign(gen=list("abcd") * 6, x=np.r_[4.0, np.full(23, 3.0)])
    with pytest.warns(DataWarning, match=r"only 1 of 24 plots have 4.*add -0\.4583 times"):
        reference_grid(problem_of(cb.FieldModel("y ~ gen + x", table)), "gen", None, None)
    reference_grid(problem_of(cb.FieldModel("y ~ gen + C(x)", table)), "gen", None, None)
