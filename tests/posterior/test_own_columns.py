"""Which columns stay a variety's own: the guesses, their reasons, and how to overrule them."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles import breeding
from oracles.comparisons import quietly

import cepstral_bayes as cb
from cepstral_bayes.cli import main
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import problem_of
from cepstral_bayes.problem.ownership import ownership_of

REPLICATED = breeding.make("nurseries-2").book
AUGMENTED = breeding.make("fixed_checks-0").book


def decision(book, column, name):
    table = book[["row", "col", "gen", "y"]].assign(**{name: column})
    model = quietly(cb.FieldModel, f"y ~ `{name}` + (1|gen)", table, cb.Nugget())
    found = ownership_of(problem_of(model), "gen").decisions[name]
    return found.own, found.doubtful


@pytest.mark.parametrize(
    ("name", "own", "doubtful"),
    [
        *[(name, False, False) for name in ("Nursery no.", "trial", "sowingDate", "set2", "block")],
        *[(name, True, False) for name in ("family", "Parent 1", "maturity_group", "PC1")],
        *[(name, True, True) for name in ("stage", "offset", "check_block")],
        *[(name, True, True) for name in ("crossing_block", "release_date", "family_farm")],
        *[(name, True, False) for name in ("female_parent", "cross_id", "mother plant")],
        *[(name, False, True) for name in ("plant_population", "heading_date")],
    ],
)
def test_a_name_decides_only_where_it_is_plain(name, own, doubtful):
    assert decision(REPLICATED, REPLICATED["nursery"], name) == (own, doubtful)


def test_a_measurement_is_not_judged_by_its_name_alone():
    of_lines = REPLICATED["gen"].str[1:].astype(float)
    assert decision(REPLICATED, of_lines, "heading_date") == (False, True)
    single = REPLICATED.drop_duplicates("gen")
    assert decision(single, of_lines, "plant population") == (False, False)
    assert decision(single, of_lines, "PC1") == (True, False)


@pytest.mark.parametrize("name", ["plant_pop", "population_ha", "cross_slope", "population"])
def test_a_rate_is_never_taken_for_a_family_without_a_warning(name):
    rates = 200.0 + 50 * (REPLICATED["gen"].str[1:].astype(int) % 4)
    assert decision(REPLICATED, rates, name) == (name == "population", True)


@pytest.mark.parametrize("name", ["family", "stage"])
def test_a_mistyped_label_that_takes_a_column_out_of_the_means_is_named(name):
    book = REPLICATED[["row", "col", "gen", "y"]].assign(**{name: REPLICATED["family"]})
    book = book.dropna().reset_index(drop=True)
    book.loc[0, name] = book[name][book[name] != book.loc[0, name]].iloc[0]
    line = book.loc[0, "gen"]
    model = quietly(cb.FieldModel, f"y ~ (1|{name}) + (1|gen)", book, cb.Nugget())
    fit = quietly(cb.classical.estimate, model, "reml")
    with pytest.warns(DataWarning, match=f"'{name}' varies within gen {line}, and"):
        table = fit.adjusted_means("gen")
    assert table.attrs["reasons"] == {name: f"it varies within gen {line}"}
    assert not ownership_of(problem_of(model), "gen", []).nearly_own


def test_columns_that_rightly_vary_within_a_few_levels_are_not_called_mistyped():
    book = AUGMENTED.assign(lodged=np.arange(len(AUGMENTED)) == 3, house=AUGMENTED["row"] % 2)
    formula = "y ~ check + lodged + C(house) + damage + (1|gen)"
    problem = problem_of(quietly(cb.FieldModel, formula, book, cb.Nugget()))
    for factor in ("gen", "check", "house"):
        assert not ownership_of(problem, factor).nearly_own


def test_in_an_augmented_trial_the_checks_decide_whatever_the_name():
    assert decision(AUGMENTED, AUGMENTED["new"], "code") == (True, False)
    assert decision(AUGMENTED, AUGMENTED["check"], "code") == (True, False)
    assert decision(AUGMENTED, AUGMENTED["damage"], "code") == (False, True)
    hit = np.where(AUGMENTED["damage"] > 1, "yes", "no")
    assert decision(AUGMENTED, hit, "code") == (False, True)


@pytest.fixture(scope="module")
def fit():
    book = REPLICATED.rename(columns={"nursery": "stage"})
    model = cb.FieldModel("y ~ stage + rep + (1|gen) + (1|family)", book, cb.Nugget())
    return quietly(cb.classical.estimate, model, "reml")


def test_a_doubtful_guess_is_named_with_advice_that_works(fit):
    with pytest.warns(DataWarning, match=r"'stage' is constant.*own=\['family'\] \(--own family"):
        guessed = fit.adjusted_means("gen")
    assert (guessed.attrs["own"], guessed.attrs["adjusted_for"]) == (["stage", "family"], ["rep"])
    confirmed = fit.adjusted_means("gen", own=["stage", "family"])
    np.testing.assert_array_equal(confirmed["mean"], guessed["mean"])
    with pytest.warns(DataWarning, match="disconnected.*stage"):
        adjusted = fit.adjusted_means("gen", own="family")
    effects = fit.beta.to_series().filter(like="stage").to_numpy()
    stages = REPLICATED.groupby("gen")["nursery"].first().str[-1].astype(int) - 1
    expected = np.r_[0, effects][stages] - effects.sum() / 3
    np.testing.assert_allclose((guessed["mean"] - adjusted["mean"])[stages.index], expected)


def test_a_heritability_within_fixed_groups_says_so():
    model = cb.FieldModel("y ~ family + (1|gen)", REPLICATED, cb.Nugget())
    with pytest.warns(DataWarning, match="fixed effects of family"):
        cb.classical.estimate(model, "reml").heritability("gen")


@pytest.mark.parametrize(
    ("own", "message"),
    [(["rep"], "varies within gen G"), (["famly"], "not on the right.*'family'"), (True, "a list")],
)
def test_a_column_that_cannot_be_a_levels_own_is_refused(fit, own, message):
    with pytest.raises(InputError, match=message):
        fit.adjusted_means("gen", own=own)


def test_an_unsown_line_of_an_unknown_fixed_family_is_explained():
    related = breeding.make("nurseries-2").relationship
    model = cb.FieldModel("y ~ family + (1|gen)", REPLICATED, cb.Nugget(), relationship=related)
    fit = quietly(cb.classical.estimate, model, "reml")
    with pytest.warns(DataWarning, match="G31.*cannot be predicted.*family"):
        fit.adjusted_means("gen")
    assert quietly(fit.adjusted_means, "gen", own=[])["mean"].notna().all()


def run(book, folder, *words):
    book.to_csv(folder / "book.csv", index=False)
    usual = ["--method", "reml", "--spectrum", "Nugget()", "--out", str(folder / "out")]
    return main(["fit", str(folder / "book.csv"), *usual, *words])


@pytest.mark.slow
def test_the_command_shows_the_columns_and_obeys_its_flag(tmp_path, capsys):
    words = ["--formula", "y ~ check + damage + (1|gen)", "--own"]
    assert run(AUGMENTED.assign(damage=AUGMENTED["row"]), tmp_path, *words, "damage") == 2
    assert not (tmp_path / "out" / "fit.nc").exists()
    capsys.readouterr()
    assert run(AUGMENTED, tmp_path, *words, "check", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["own"]["gen"], facts["adjusted_for"]["gen"]) == (["check"], ["damage"])
    means = pd.read_csv(tmp_path / "out" / "means_gen.csv")
    assert set(means["own"]) == {"check"} and set(means["adjusted_for"]) == {"damage"}
    assert "Adjusted for: damage (as was asked)" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_a_trait_keeps_its_table_when_some_or_all_checks_were_not_measured(tmp_path):
    book = REPLICATED.assign(
        oil=REPLICATED["y"].mask(REPLICATED["gen"] == "G01"),
        ash=REPLICATED["y"].mask(REPLICATED["gen"].isin(["G01", "G02"])),
    )
    words = ["--formula", "~ gen", "--traits", "oil", "ash", "--checks", "G01", "G02"]
    assert run(book, tmp_path, *words) == 0
    means = pd.read_csv(tmp_path / "out" / "means_gen.csv", index_col="gen")
    np.testing.assert_allclose(
        means["oil difference"], means["oil"] - means["oil"]["G02"], atol=1e-4
    )
    np.testing.assert_allclose(
        means["ash difference"], means["ash"] - means["ash"].mean(), atol=1e-4
    )


def families_in_nurseries(formula, families_a_nursery):
    """The fit of 24 lines in six families, whose nurseries may or may not keep them whole."""
    rng = np.random.default_rng(0)
    lines = np.tile(np.arange(24), 2)
    families = lines // 4
    nurseries = families // families_a_nursery if families_a_nursery else lines % 2
    y = 3 * rng.normal(size=6)[families] + rng.normal(size=24)[lines] + rng.normal(size=48)
    rows, cols = np.indices((6, 8)).reshape(2, -1)
    book = pd.DataFrame(
        {"row": rows, "col": cols, "gen": lines, "family": families, "nursery": nurseries, "y": y}
    )
    model = quietly(cb.FieldModel, formula, book, cb.Nugget())
    return quietly(cb.classical.estimate, model, "reml")


def test_a_family_counts_alike_when_it_is_written_within_its_nursery():
    nested = families_in_nurseries("y ~ (1|nursery/family) + (1|gen)", 3)
    plain = families_in_nurseries("y ~ (1|nursery) + (1|family) + (1|gen)", 3)
    table, expected = nested.adjusted_means("gen"), plain.adjusted_means("gen")
    assert table.attrs["own"] == ["family"]
    columns = ["mean", "sd", "difference_sd"]
    pd.testing.assert_frame_equal(table[columns], expected[columns], rtol=1e-4)
    assert nested.heritability("gen") == pytest.approx(plain.heritability("gen"), rel=1e-4)


def test_a_column_whose_effects_are_all_error_is_not_called_own():
    fit = families_in_nurseries("y ~ (1|nursery:family) + (1|gen)", None)
    attrs = fit.adjusted_means("gen").attrs
    assert (attrs["own"], attrs["adjusted_for"]) == ([], ["nursery", "family"])
    assert "count as error" in attrs["reasons"]["family"]
    with pytest.warns(UserWarning, match="'family' in own=.* has no effect"):
        fit.adjusted_means("gen", own=["family"])
