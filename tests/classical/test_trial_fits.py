"""Weights, constant sites and tests of terms, against least squares and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from oracles import breeding, designs
from oracles.comparisons import quietly
from scipy import optimize, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import ConvergenceWarning, DataWarning, InputError
from cepstral_bayes.model import problem_of

BOOK = breeding.make("families-4").book.dropna()


def fitted(formula, book=BOOK, method="reml", **options):
    model = quietly(cb.FieldModel, formula, book, cb.Nugget(), **options)
    return quietly(cb.classical.estimate, model, method)


@pytest.fixture
def single_plots(rng):
    row, col = np.indices((10, 12)).reshape(2, -1)
    plants = rng.choice([1.0, 4.0, 30.0], 120)
    y = rng.normal(0, np.sqrt(1 + 9 / plants))
    return pd.DataFrame({"row": row, "col": col, "gen": range(120), "plants": plants, "y": y})


def test_unequal_weights_tell_single_plots_from_the_nugget(single_plots):
    model = cb.FieldModel("y ~ 0 + (1|gen)", single_plots, cb.Nugget(), weights="plants")
    found = cb.classical.estimate(model, "reml").summary()["estimate"][["sd_gen", "sigma"]]

    def loss(sds):
        total = np.sqrt(sds[0] ** 2 + sds[1] ** 2 / single_plots["plants"])
        return -stats.norm(0, total).logpdf(single_plots["y"]).sum()

    np.testing.assert_allclose(found, optimize.minimize(loss, [1, 1]).x, rtol=1e-3)


def test_equal_weights_do_not_and_the_split_keeps_the_total(single_plots):
    book = single_plots.assign(plants=9.0)
    model = cb.FieldModel("y ~ (1|gen)", book, cb.Nugget(), weights="plants")
    with pytest.warns(ConvergenceWarning, match="cannot tell apart"):
        sds = cb.classical.estimate(model, "reml").summary()["estimate"]
    np.testing.assert_allclose(
        [sds["sd_gen"] ** 2, sds["sigma"] ** 2 / 9], book["y"].var() / 2, 1e-3
    )


def test_a_constant_site_is_left_out_only_if_it_would_have_its_own_variance():
    book = designs.make("sites_with_random_varieties-0").book
    book.loc[book["site"] == "S02", "y"] = 20.0
    with pytest.warns(DataWarning, match="site S02 every plot has the same y.*left out"):
        model = cb.FieldModel("y ~ site + (1|gen)", book, site="site", shared_spectrum=False)
    assert "S02" not in {*problem_of(model).site_names, *model._table["site"]}
    with pytest.warns(DataWarning, match="site S02.*shrinks"):
        assert (
            "S02" in problem_of(cb.FieldModel("y ~ site + (1|gen)", book, site="site")).site_names
        )
    book.loc[(book["site"] == "S02").idxmax(), "y"] = 20.5
    with pytest.warns(DataWarning, match="site S02 the sd of y"):
        cb.FieldModel("y ~ site + (1|gen)", book, site="site", shared_spectrum=False)
    book["y"] = book["y"].mask(book["site"] == "S02", 15 + book["gen"].str[1:].astype(int) / 2)
    with pytest.warns(DataWarning, match="site S02 the plots of each level of gen"):
        cb.FieldModel("y ~ site + (1|gen)", book, site="site", shared_spectrum=False)


def test_a_terms_wald_statistic_is_that_of_least_squares():
    def squares(columns):
        design = pd.get_dummies(BOOK[columns]).to_numpy(float)
        rest = BOOK["y"] - design @ np.linalg.lstsq(design, BOOK["y"])[0]
        return rest @ rest, len(BOOK) - np.linalg.matrix_rank(design)

    (full, df), (reduced, reduced_df) = squares(["rep", "gen"]), squares(["rep"])
    fit = fitted("y ~ rep + gen")
    test = cb.classical.wald_test(fit, "gen").iloc[0]
    assert test["df"] == reduced_df - df
    assert test["statistic"] == pytest.approx((reduced - full) / (full / df), rel=1e-3)
    with pytest.raises(InputError, match="pass a fit without it"):
        cb.classical.lr_test(fit, "gen")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rep * family", "part of rep:family"),
        ("0 + family", "no intercept"),
        ("family + gen", "repeats"),
        ("rep + (1|family)", "random term"),
    ],
)
def test_a_wald_test_that_depends_on_coding_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        cb.classical.wald_test(fitted(f"y ~ {formula}"), "family")


@pytest.mark.slow
def test_a_likelihood_ratio_needs_nested_fits():
    larger = fitted("y ~ maturity + (1|gen) + (1|family)")
    related = {"gen": breeding.kinship(np.random.RandomState(0), BOOK["gen"].unique())}
    for null, message in [
        (fitted("y ~ maturity", weights="plants"), "different weights"),
        (fitted("y ~ maturity + (1|gen)", relationship=related), "relationship"),
        (fitted("y ~ maturity + offset(row)"), "different fixed terms"),
        (fitted("y ~ maturity", BOOK.assign(maturity=BOOK["maturity"] / 7)), "different fixed"),
    ]:
        with pytest.raises(InputError, match=message):
            cb.classical.lr_test(larger, null)
    with pytest.raises(InputError, match="that the other lacks"):
        cb.classical.lr_test(fitted("y ~ gen", method="ml"), fitted("y ~ rep", method="ml"))
