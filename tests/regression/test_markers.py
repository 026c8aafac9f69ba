"""Marker calls in every coding, against VanRaden's formula written out."""

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.cli.arguments import parser
from cepstral_bayes.cli.markers import KinshipFile
from cepstral_bayes.cli.models import Models
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import problem_of

LINES = ["007", "7", "1.1", "1.10", "1E2", "10E1", *(f"L{i}" for i in range(8))]
BASES = [("A", "G"), ("C", "T"), ("A", "C"), ("G", "T"), ("A", "T"), ("C", "G")]
IUPAC = dict(zip(BASES, "RYMKWS", strict=True))
# From a marker's two bases, its three calls and its missing one.
CODINGS = {
    "0 1 2": lambda a, b: [0, 1, 2, np.nan],
    "0 1 2 as text": lambda a, b: ["0", "1.0", "2", "NA"],
    "-1 0 1": lambda a, b: [-1, 0, 1, np.nan],
    "AB": lambda a, b: ["AA", "AB", "BB", "NC"],
    "A H B": lambda a, b: ["A", "H", "B", "-"],
    "pairs": lambda a, b: [a + a, b + a, b + b, "NN"],
    "slashes": lambda a, b: [f"{a}/{a}", f"{a}/{b}", f"{b}/{b}", f"{a}/-"],
    "lower case": lambda a, b: [(a + a).lower(), (a + b).lower(), (b + b).lower(), "--"],
    "PLINK": lambda a, b: [f"{a} {a}", f"{a} {b}", f"{b} {b}", "0 0"],
    "IUPAC": lambda a, b: [a, IUPAC[a, b], b, "N"],
    "bases and H": lambda a, b: [a, "H", b, None],
    "VCF": lambda a, b: ["0|0", "1|0", "1|1", "./."],
}


def vanraden(copies):
    frequencies = [np.nanmean(marker) / 2 for marker in copies.T]
    scale = sum(2 * p * (1 - p) for p in frequencies)
    matrix = np.zeros((len(copies), len(copies)))
    for i, j in np.ndindex(matrix.shape):
        for first, second, p in zip(copies[i], copies[j], frequencies, strict=True):
            if not (np.isnan(first) or np.isnan(second)):
                matrix[i, j] += (first - 2 * p) * (second - 2 * p) / scale
    return matrix


@pytest.fixture
def copies(rng):
    values = rng.binomial(2, rng.uniform(0.1, 0.9, 30), (len(LINES), 30)).astype(float)
    values[rng.random(values.shape) < 0.08] = np.nan
    values[:, 0] = 2
    return values


def written(copies, coding="0 1 2"):
    columns = {}
    for k, marker in enumerate(np.nan_to_num(copies, nan=3).astype(int).T):
        calls = CODINGS[coding](*BASES[k % len(BASES)])
        columns[f"Xgwm{k}"] = [calls[count] for count in marker]
    return pd.DataFrame(columns, LINES)


def assert_vanraden(matrix, copies, lines=LINES):
    assert list(matrix.index) == list(matrix.columns) == lines
    np.testing.assert_allclose(matrix, vanraden(copies), atol=1e-12)


@pytest.fixture
def by_command(tmp_path, rng):
    """The relationship that the fit command makes of markers.csv, and its field book."""

    def read(*more, lines=LINES, file="markers.csv", last_yield=5.0):
        rows, cols = np.indices((len(lines), 2)).reshape(2, -1) + 1
        y = [*rng.uniform(1, 8, len(rows) - 1), last_yield]
        book = pd.DataFrame({"row": rows, "col": cols, "gen": lines * 2, "y": y})
        book.to_csv(tmp_path / "book.csv", index=False)
        words = ["fit", str(tmp_path / "book.csv"), "--formula", "y ~ (1|gen)", *more]
        words += ["--spectrum", "Nugget()"]
        models = Models(parser().parse_args([*words, "--markers", str(tmp_path / file)]))
        return problem_of(models("y ~ (1|gen)")).relationship["gen"], models.data

    return read


@pytest.mark.parametrize("coding", CODINGS)
def test_every_coding_gives_vanradens_matrix(coding, copies, by_command, tmp_path):
    table = written(copies, coding)
    assert_vanraden(cb.relationship(table), copies)
    assert_vanraden(cb.relationship(table.reset_index()), copies)
    assert_vanraden(cb.relationship(table.T.rename_axis("SNP")), copies)
    table.T.to_csv(tmp_path / "markers.csv", sep="\t", index_label=False)
    assert_vanraden(by_command()[0], copies)


@pytest.mark.parametrize("least", [0, -1])
def test_fractional_dosages(least, by_command, tmp_path, rng):
    dosages = rng.uniform(0, 2, (len(LINES), 20)).round(3)
    table = pd.DataFrame(dosages + least, LINES).add_prefix("x").round(3)
    assert_vanraden(cb.relationship(table), dosages)
    table.to_csv(tmp_path / "markers.csv", sep=";", decimal=",")
    assert_vanraden(by_command()[0], dosages)


def test_nucleotides_or_names_show_that_lines_are_in_columns(copies):
    assert_vanraden(cb.relationship(written(copies, "pairs").T), copies)
    table = written(copies).rename(columns=lambda name: name.replace("Xgwm", "snp_")).T
    with pytest.warns(DataWarning, match="lines are taken to be the columns"):
        assert_vanraden(cb.relationship(table), copies)
    assert len(cb.relationship(table.rename_axis("line"))) == 30


def test_a_map_beside_the_calls_is_no_line(copies, by_command, tmp_path):
    table = written(copies, "IUPAC").T.rename_axis("rs#")
    for name, values in [("strand", "+"), ("pos", range(30)), ("chrom", 1), ("alleles", "A/G")]:
        table.insert(0, name, values)
    assert_vanraden(cb.relationship(table.reset_index()), copies)
    with pd.ExcelWriter(tmp_path / "all.xlsx") as workbook:
        pd.DataFrame(np.eye(3)).to_excel(workbook, sheet_name="Plots")
        table.to_excel(workbook, sheet_name="SNP calls", startrow=2)
    assert_vanraden(by_command(file="all.xlsx")[0], copies)


def test_names_may_come_last_and_a_line_of_means_is_no_line(copies, by_command, tmp_path):
    copies[:, 0] = np.linspace(0, 2, len(copies))
    table = pd.DataFrame(copies, LINES).add_prefix("x")
    table.loc["Mean"] = table.mean()
    table = table.assign(Genotype=table.index).reset_index(drop=True)
    assert_vanraden(cb.relationship(table), copies)
    table.to_csv(tmp_path / "markers.csv", index=False)
    assert_vanraden(by_command()[0], copies)


def test_numbered_lines_and_numbered_markers_need_a_heading(copies, by_command, tmp_path):
    numbers = [str(i) for i in range(len(LINES))]
    table = pd.DataFrame(copies).T
    table.to_csv(tmp_path / "markers.csv")
    assert_vanraden(by_command(lines=numbers)[0], copies, numbers)
    with pytest.raises(InputError, match="lines may be either"):
        by_command(lines=numbers[:10])
    table.to_csv(tmp_path / "markers.csv", index_label="Marker")
    assert_vanraden(by_command(lines=numbers[:10])[0], copies, numbers)


@pytest.mark.parametrize("code", ["-9", "-1", "X", "99"])
def test_a_code_for_a_missing_call_is_refused_with_advice_that_works(
    code, copies, by_command, tmp_path
):
    written(copies).to_csv(tmp_path / "markers.csv", na_rep=code)
    with pytest.raises(InputError, match=f"has {code} at Xgwm.*--no-data={code}"):
        by_command()
    assert_vanraden(by_command(f"--no-data={code}")[0], copies)


def test_a_code_for_one_file_spoils_nothing_in_the_other(copies, by_command, tmp_path):
    written(copies).to_csv(tmp_path / "markers.csv", na_rep="9")
    with pytest.warns(DataWarning, match="serves only the markers, so where 'y' is 9"):
        matrix, book = by_command("--no-data=9", last_yield=9)
    assert_vanraden(matrix, copies)
    assert book["y"].notna().all()
    written(copies).to_csv(tmp_path / "markers.csv", na_rep="X")
    with pytest.warns(DataWarning, match="'y' is -9999"):
        by_command("--no-data=X", last_yield=-9999)
    with pytest.warns(DataWarning, match="--no-data=0 serves only the field book"):
        matrix, book = by_command("--no-data=X", "--no-data=0", last_yield=0)
    assert_vanraden(matrix, copies)
    assert book["y"].isna().sum() == 1


def test_a_third_allele_costs_only_its_marker(copies):
    table = written(copies, "pairs")
    table.iloc[:3, 1] = "AA", "CC", "TT"
    with pytest.warns(DataWarning, match="Xgwm1 have more than two alleles"):
        assert_vanraden(cb.relationship(table), np.delete(copies, 1, axis=1))


def test_calls_of_0_and_1_alone_are_queried(copies):
    with pytest.warns(DataWarning, match="1 is taken for a heterozygote"):
        assert_vanraden(cb.relationship(pd.DataFrame(copies / 2, LINES)), copies / 2)


@pytest.mark.parametrize(
    ("coding", "cell", "message"),
    [
        ("0 1 2", 4, "has 4 at Xgwm3.*polyploid"),
        ("0 1 2", "AA", "mix letters and numbers"),
        ("pairs", 2, "mix letters and numbers"),
        ("A H B", "C", "mix the alleles A and B with others"),
        ("AB", "Aa", "has Aa at Xgwm3, which is no call"),
        ("AB", "AAB", "has AAB at Xgwm3, which is no call"),
    ],
)
def test_an_odd_call_is_named(coding, cell, message, copies):
    table = written(copies, coding).astype(object)
    table.iloc[2, 3] = cell
    with pytest.raises(InputError, match=message):
        cb.relationship(table)


def with_fixed_columns(copies, kind):
    """As the format's file has it, with a row for each marker or for each line."""
    count = copies.shape[1]
    names = [f"Xgwm{k}" for k in range(count)]
    place = {"chrom": 1, "pos": np.arange(count)}
    if kind == "PLINK .raw":
        fixed = {"FID": ["big", "small"] * 7, "IID": LINES, "PAT": 0, "MAT": 0, "SEX": 1}
        calls = written(copies).reset_index(drop=True).assign(Xgwm1_HET=1)
        return pd.concat([pd.DataFrame(fixed | {"PHENOTYPE": -9}), calls], axis=1)
    if kind == "VCF":
        fixed = {"#CHROM": 1, "POS": place["pos"], "ID": ".", "REF": "A", "ALT": "G", "QUAL": 2}
        fixed |= {"FILTER": "PASS", "INFO": "DP=9;AF=0.5", "FORMAT": "GT:DP"}
        calls = (written(copies, "VCF") + ":9").replace("./.:9", ".:0")
    elif kind == "HapMap":
        fixed = {"rs#": names, "alleles": "A/G", **place, "strand": "+", "assembly#": "NA"}
        fixed |= dict.fromkeys(["center", "protLSID", "assayLSID", "panelLSID", "QCcode"], "NA")
        calls = written(copies, "pairs")
    elif kind == "PLINK .traw":
        fixed = {"CHR": 1, "SNP": names, "(C)M": 0, "POS": place["pos"], "COUNTED": "A", "ALT": "G"}
        calls = written(copies)
    else:
        fixed = {"marker": names, **place, "cM": 0.5, "A1": "A", "A2": "G"}
        calls = written(copies)
    return pd.concat([pd.DataFrame(fixed), calls.T.reset_index(drop=True)], axis=1)


@pytest.mark.parametrize("kind", ["VCF", "HapMap", "PLINK .raw", "PLINK .traw", "a map"])
def test_a_formats_fixed_columns_are_set_aside_and_shown(kind, copies, by_command, tmp_path):
    table = with_fixed_columns(copies, kind)
    first, second, *_ = table.columns
    indexed = table.set_index(first)
    layouts = [table, indexed, indexed.T]
    if kind != "a map":
        layouts += [table.T, table.set_index([first, second])]
    for layout in layouts:
        assert_vanraden(cb.relationship(layout), copies)
    preamble = '##fileformat=VCFv4.2\n##INFO=<ID=DP,Number=1,Description="Depth, in all">\n'
    text = table.to_csv(sep=" " if kind == "PLINK .raw" else "\t", index=False, na_rep="NA")
    (tmp_path / "markers.csv").write_text(preamble * (kind == "VCF") + text)
    matrix, _ = by_command()
    assert_vanraden(matrix, copies)
    shown = matrix.attrs["markers"]
    assert "14 lines" in shown and "30 markers" in shown and table.columns[3] in shown


def test_a_dart_report_is_refused_since_its_2_is_a_heterozygote(copies):
    table = written(copies).T.assign(OneRatioRef=0.5, FreqHets=0.1).rename_axis("AlleleID")
    with pytest.raises(InputError, match="DArT"):
        cb.relationship(table)


def test_a_file_without_a_header_does_not_lose_its_first_line(copies, by_command, tmp_path):
    pd.DataFrame(copies, LINES).to_csv(tmp_path / "markers.csv", header=False)
    with pytest.raises(InputError, match=f"begins with the sown line {LINES[0]}"):
        by_command()


def test_beside_a_family_the_files_names_choose_the_term(copies, tmp_path):
    written(copies, "0 1 2").to_csv(tmp_path / "markers.csv")
    rows = np.arange(len(LINES))
    book = pd.DataFrame({"row": rows // 2, "col": rows % 2, "gen": LINES, "y": rows})
    book.assign(family=[f"cross {row % 3}" for row in rows]).to_csv(tmp_path / "book.csv")
    words = ["fit", str(tmp_path / "book.csv"), "--formula", "y ~ (1|family) + (1|gen)"]
    models = Models(parser().parse_args([*words, "--markers", str(tmp_path / "markers.csv")]))
    assert models.how[-1].endswith("for 'gen'")


def test_the_sheet_of_markers_is_named(copies, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        for name in ("raw SNPs", "Imputed"):
            written(copies).to_excel(workbook, sheet_name=name)
    words = ["fit", "book.csv", "--markers", str(tmp_path / "a.xlsx")]
    kinship = KinshipFile(parser().parse_args(words))
    kinship.by_group("y ~ (1|gen)", pd.DataFrame({"gen": LINES}))
    assert kinship.how[0].endswith("from Excel sheet 'raw SNPs', and not ['Imputed']")
