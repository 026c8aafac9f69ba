"""From an untidy field book to a table of varieties."""

import json

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.cli import main

LINES = [f"1.{i}" for i in range(1, 21)]


@pytest.fixture
def book(tmp_path, rng):
    """Three sites, two records a plot, an alley after row 4, a slipped decimal, and markers."""
    markers = pd.DataFrame(rng.integers(3, size=(21, 40)), [*LINES, "unsown"]).add_prefix("m")
    markers.to_csv(tmp_path / "markers.csv", sep=";")
    cb.relationship(markers).to_csv(tmp_path / "k.txt", sep=" ", index_label=False)
    effects = pd.Series((markers - 1) @ rng.normal(size=40) / 4)
    rows, cols = np.indices((8, 10)).reshape(2, -1) + 1
    one = pd.DataFrame({"Row": rows + 2 * (rows > 4), "Column": cols})
    table = pd.concat(
        [one.assign(loc=loc, entry=np.resize(LINES, 80)[rng.permutation(80)]) for loc in "ABC"],
        ignore_index=True,
    )
    table["grain yield"] = 20 + effects[table["entry"]].to_numpy() + rng.normal(size=240) / 2
    table["height"], table["empty"] = rng.normal(100, 5, 240), np.nan
    table.loc[63, "grain yield"] *= 10
    both = [
        table.assign(plant=name, height=table["height"] + step)
        for name, step in [("x", -1), ("y", 1)]
    ]
    pd.concat(both).to_csv(tmp_path / "book.csv", index=False)
    return table, effects


def run(tmp_path, *more):
    usual = ["--site", "loc", "--method", "reml", "--average", "--close-alleys", "--seed", "1"]
    return main(["fit", str(tmp_path / "book.csv"), *usual, "--out", str(tmp_path / "out"), *more])


@pytest.mark.slow
def test_several_traits_markers_sites_and_an_outlier(book, tmp_path, capsys):
    traits = ["--traits", "grain yield", "empty", "height", "--formula", "~ (1|entry)"]
    assert run(tmp_path, *traits, "--sites", "A", "--markers", str(tmp_path / "markers.csv")) == 2
    assert "error: empty" in capsys.readouterr().err
    means = pd.read_csv(tmp_path / "out" / "means_entry.csv", dtype={"entry": str}).set_index(
        "entry"
    )
    assert set(means.index) == {*LINES, "unsown"} and means["height plots"].tolist().count(4) == 20
    assert means["height"].mean() == pytest.approx(book[0]["height"][:80].mean(), abs=0.5)
    worst = pd.read_csv(tmp_path / "out" / "grain_yield" / "outliers.csv").iloc[0]
    assert (worst["row"], worst["Row"], worst["col"]) == (7, 9, 4)
    assert "slipped decimal" in (tmp_path / "out" / "grain_yield" / "report.html").read_text()


@pytest.mark.slow
def test_correlated_sites_with_a_relationship_and_checks(book, tmp_path, capsys):
    model = ["--formula", "`grain yield` ~ loc + (us(loc)|entry)", "--spectrum", "Cepstral(0)"]
    more = ["--sites", "B", "C", "--relationship", str(tmp_path / "k.txt"), "--checks", "1.10"]
    assert run(tmp_path, *model, *more, "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["summary"]["corr_loc|entry[B, C]"]["estimate"] > 0.8
    assert set(facts["heritability"]) == {"entry", "entry at B", "entry at C"}
    assert all(0.8 < found["mean"] < 1 for found in facts["heritability"].values())
    means = pd.read_csv(tmp_path / "out" / "means_entry.csv", dtype={"entry": str}).set_index(
        "entry"
    )
    assert means["difference"]["1.10"] == 0 and means["note"]["unsown"] == "no data: predicted"
    assert means["mean"][LINES].corr(book[1]) > 0.95
    assert len(pd.read_csv(tmp_path / "out" / "means_entry_by_loc.csv")) == 42
    assert main(["predict", str(tmp_path / "out"), "--out", str(tmp_path / "maps.csv")]) == 0
    assert run(tmp_path, *model, "--overwrite", "--sites", "D") == 2
    assert run(tmp_path, *model, "--overwrite", "--checks", "Buckskin") == 2
