"""What a mean is in the designs and formulas that the generated trials do not reach."""

import numpy as np
import pandas as pd
import pytest
from oracles import designs
from oracles.comparisons import quietly

import cepstral_bayes as cb
from cepstral_bayes.classical.fit import estimated_heritability_at_new_sites
from cepstral_bayes.classical.plug_in import plug_in_draws
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.report.varieties import Varieties

QUICK = {"chains": 1, "random_seed": 1, "compute_convergence_checks": False}


def reml(formula, book, **options):
    model = quietly(cb.FieldModel, formula, book, cb.Nugget(), **options)
    return quietly(cb.classical.estimate, model, "reml")


@pytest.mark.parametrize(
    ("name", "formula", "seds"),
    [
        ("yates.oats", "(1|block) + (1|block:gen)", (7.0789, 4.43575)),
        ("gomez.stripplot", "rep + (1|rep:gen) + (1|rep:nitro)", (575.857, 287.465)),
    ],
)
def test_the_seds_of_published_split_and_strip_plots_are_those_of_emmeans(
    trial, name, formula, seds
):
    fit = reml(f"yield ~ gen * C(nitro) + {formula}", trial(name))
    ours = [fit.adjusted_means(factor).attrs["sed"] for factor in ("gen", "nitro")]
    np.testing.assert_allclose(ours, seds, rtol=1e-4)


@pytest.fixture(scope="module")
def lost_combination():
    book = designs.make("split_plot-0").book
    return book.assign(y=book["y"].mask((book["gen"] == "G02") & (book["water"] == "W01")))


def test_what_needs_a_lost_combination_is_marked_everywhere(lost_combination, tmp_path):
    with pytest.warns(DataWarning, match="1 of the fixed columns repeat others"):
        model = cb.FieldModel("y ~ block + water * gen", lost_combination, cb.Nugget(1.0))
    model.save(model.sample(100, **QUICK), tmp_path / "fit.nc")
    model, idata = cb.load(tmp_path / "fit.nc")
    with pytest.warns(DataWarning, match="not estimable for G02"):
        table = model.adjusted_means(idata, "gen")
    assert table.index[-1] == "G02" and table["prob_best"].sum() == pytest.approx(1)
    assert table.loc["G02"].drop("plots").isna().all()
    assert table.drop("G02").notna().all(axis=None)
    with pytest.raises(InputError, match="not estimable: G02"):
        model.contrast(idata, "gen", {"G02": 1, "G01": -1})
    within = quietly(model.adjusted_means, idata, "gen", by="water", checks="G02")
    assert within.loc["W01", "difference"].drop("G02").isna().all()
    assert within.loc["W02", "difference"].notna().all()
    predicted = model.predict(idata, max_draws=4)["mean"].to_series()
    places = pd.MultiIndex.from_frame(lost_combination[["row", "col"]])
    np.testing.assert_array_equal(predicted[places].isna(), lost_combination["y"].isna())


def test_differences_are_given_where_no_mean_is_estimable(lost_combination):
    book = lost_combination.dropna()
    table = quietly(reml("y ~ block + water * gen", lost_combination).adjusted_means, "block")
    # Every block has the same treatments, so plain means differ by the blocks' effects.
    plain = book.groupby("block")["y"].mean()
    assert table["mean"].isna().all()
    np.testing.assert_allclose(table["difference"], (plain - plain.mean())[table.index])
    assert list(table.index) == list(plain.sort_values(ascending=False).index)


def test_means_do_not_depend_on_how_factors_are_coded_or_nested_blocks_are_named():
    book = designs.make("incomplete_blocks-1").book
    book["own"] = book["rep"] + book["block"]
    formulas = ["gen + rep/block", "gen + rep + own", "0 + own + C(gen, contr.sum)"]
    first, *others = (reml(f"y ~ {f}", book).adjusted_means("gen") for f in formulas)
    for other in others:
        pd.testing.assert_frame_equal(
            other.drop(columns="prob_best"), first.drop(columns="prob_best"), atol=1e-6
        )


@pytest.fixture(scope="module")
def sites():
    return designs.make("sites_with_random_varieties-9").book


def test_sites_named_by_two_columns_give_the_same_means(sites):
    named = reml("y ~ site + (1|gen) + (1|site:gen)", sites, site="site")
    split = sites.assign(loc=sites["site"].isin(["S01", "S02"]).map({True: "a", False: "b"}))
    split["year"] = np.where(sites["site"].isin(["S01", "S03"]), "y1", "y2")
    paired = reml("y ~ site + (1|gen) + (1|loc:year:gen)", split, site=("loc", "year"))
    for by in (None, "site"):
        tables = [fit.adjusted_means("gen", by=by)[["mean", "sd"]] for fit in (named, paired)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize("family", ["", pytest.param(" + (1|family)", marks=pytest.mark.slow)])
def test_an_unstructured_term_has_the_heritability_of_the_same_covariance_written_plainly(
    sites, family
):
    sites = sites.assign(family=sites["gen"].str[1:].astype(int) % 4)
    shared = {"sd_family": 0.9} if family else {}
    count = sites["site"].nunique()
    # The partial correlations of a matrix whose correlations are all a half.
    partial = 1 / (2 + np.triu_indices(count, 1)[0])
    priors = {"sd_site|gen": np.full(count, np.sqrt(2)), "partial_site|gen": (1 + partial) / 2}
    unstructured = reml(
        f"y ~ site + (us(site)|gen){family}", sites, site="site", priors=priors | shared
    )
    priors = {"sd_gen": 1.0, "sd_site:gen": 1.0}
    plain = reml(
        f"y ~ site + (1|gen) + (1|site:gen){family}", sites, site="site", priors=priors | shared
    )
    for by in (None, "site"):
        np.testing.assert_allclose(
            unstructured.heritability("gen", by=by), plain.heritability("gen", by=by), rtol=1e-5
        )
        tables = [fit.adjusted_means("gen", by=by)[["mean", "sd"]] for fit in (unstructured, plain)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    at_new_sites = [
        estimated_heritability_at_new_sites(fit, "gen", None) for fit in (unstructured, plain)
    ]
    np.testing.assert_allclose(*at_new_sites, rtol=1e-5)


def test_over_sites_the_heritability_is_of_the_tables_means_and_the_report_adds_new_sites():
    trial = designs.make("sites_with_random_varieties-9")
    first = trial.book.iloc[0]
    lost = (trial.book["gen"] == first["gen"]) & (trial.book["site"] == first["site"])
    book = trial.book.assign(gen=trial.book["gen"].mask(lost), y=trial.book["y"].mask(lost))
    priors = {"sd_gen": 1.0, "sd_site:gen": 2.0, "beta": cb.Prior("Normal", sigma=1e4)}
    formula = "y ~ site + (1|gen) + (1|site:gen)"
    model = quietly(cb.FieldModel, formula, book, cb.Nugget(1.0), site="site", priors=priors)
    fit = quietly(cb.classical.estimate, model, "reml")
    plots = book.dropna(subset="y")
    lines, sites = (pd.get_dummies(plots[name]).to_numpy(float) for name in ("gen", "site"))
    same_site = sites @ sites.T
    precision = np.linalg.inv(lines @ lines.T * (1 + 4 * same_site) + np.eye(len(plots)))
    weighted = precision @ sites
    precision -= weighted @ np.linalg.solve(sites.T @ weighted, weighted.T)
    known = lines.T @ precision @ lines
    known = (np.trace(known) - known.sum() / len(known)) / (len(known) - 1)
    prior = 1 + 4 / sites.shape[1]
    assert fit.heritability("gen") == pytest.approx(prior * known)
    sed = fit.adjusted_means("gen").attrs["sed"]
    assert fit.heritability("gen") == pytest.approx(1 - sed**2 / (2 * prior))
    idata = plug_in_draws(fit, 2, 0)
    assert model.heritability(idata, "gen").mean() == pytest.approx(prior * known, abs=1e-5)
    for estimate in (fit, None):
        tables = Varieties(model, idata, estimate, None, "highest")
        assert f"is an error, it is {known:.3f}." in tables.heritability_text


def test_fixed_varieties_have_no_heritability_even_within_sites(sites):
    with pytest.raises(InputError, match=r"write \(1\|gen\)"):
        reml("y ~ site + gen + (1|site:gen)", sites, site="site").heritability("gen", by="site")


@pytest.mark.parametrize("formula", ["y ~ farm + (1|gen)", "y ~ gen + farm:block"])
def test_a_numbered_site_as_a_slope_draws_a_warning(sites, formula):
    book = sites.assign(farm=sites["site"].str[1:].astype(int))
    with pytest.warns(DataWarning, match=r"C\(farm\)"):
        cb.FieldModel(formula, book, site="farm")
    cb.FieldModel("y ~ I(farm) + (1|gen)", book, site="farm")


def test_a_yes_or_no_column_is_averaged_as_a_factor_is():
    book = designs.make("complete_blocks-1").book
    book["wet"] = book["stand"] > 53
    tables = [reml(f"y ~ gen + {t}", book).adjusted_means("gen") for t in ("wet", "C(wet)")]
    pd.testing.assert_frame_equal(*(table[["mean", "sd"]] for table in tables))
    assert [table.attrs["two_valued"] for table in tables] == [["wet"], []]


def test_a_covariate_is_held_alike_at_every_site_and_a_trend_is_not(sites, rng):
    book = sites.assign(stand=rng.normal(size=len(sites)) + sites["site"].str[1:].astype(int))
    fit = reml("y ~ gen + site * stand + site:row", book, site="site")
    by_site = fit.adjusted_means("gen", by="site")["mean"].groupby("site").mean()
    np.testing.assert_allclose(by_site, fit.adjusted_means("site")["mean"][by_site.index])
    beta, first = fit.beta.to_series(), book[book["site"] == "S01"]
    varieties = beta.filter(like="gen").sum() / book["gen"].nunique()
    slopes = beta["stand"] * book["stand"].mean() + beta["site[S01]:row"] * first["row"].mean()
    assert by_site["S01"] == pytest.approx(beta["Intercept"] + varieties + slopes)


def test_a_disconnected_design_ranks_the_set_of_its_check_however_often_that_is_named():
    book = designs.make("complete_blocks-0").book
    apart = book["gen"].isin(["G01", "G02", "G03"])
    fit = reml("y ~ block + gen", book.assign(block=book["block"] + apart.astype(str)))
    table = quietly(fit.adjusted_means, "gen", checks=["G01", "G01", "G02"])
    plain = book[apart].groupby("gen")["y"].mean().sort_values(ascending=False)
    assert list(table["rank"].dropna().index) == list(plain.index)
    np.testing.assert_allclose(table["difference"].dropna(), plain - plain[["G01", "G02"]].mean())


def test_a_factorial_with_a_control_is_not_called_disconnected():
    book = designs.make("factorial-0").book
    control = book["gen"] == "G01"
    book = book.assign(treated=np.where(control, "no", "yes"))
    book.loc[control, ["nitro", "phos"]] = "none"
    table = reml("y ~ block + treated/(nitro * phos)", book).adjusted_means("nitro")
    np.testing.assert_allclose(table["mean"], book.groupby("nitro")["y"].mean()[table.index])


def test_the_spellings_of_r_are_explained(sites):
    with pytest.warns(UserWarning, match=r"\(row\|block\) are fitted as independent"):
        cb.FieldModel("y ~ (row|block)", sites, site="site")
    cb.FieldModel("y ~ (row||block) + (0 + col|block)", sites, site="site")
    for term, mend in [
        ("factor(gen)", r"C\(gen\)"),
        ("block %in% site", "a:b"),
        ("(0 + site|gen)", r"us\(factor\)"),
    ]:
        with pytest.raises(InputError, match=mend):
            cb.FieldModel(f"y ~ {term}", sites, site="site")
