"""A formula means what a user of R means, or says why not; and any column's name can be quoted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.model import problem_of
from cepstral_bayes.problem.specification import lay_out

ROWS, COLS = np.indices((4, 6)).reshape(2, -1)
Y, X, Z = np.random.default_rng(0).uniform(1, 3, (3, 24))
PLOTS = pd.DataFrame({"row": ROWS, "col": COLS, "y": Y, "x": X, "z": Z, "g": [*"abc"] * 8})
PLOTS = PLOTS.assign(**{"yield": Y, "dry.weight": X, "C": Z})


def site_of(formula, table=PLOTS):
    return problem_of(cb.FieldModel(formula, table, cb.Nugget())).sites[0]


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("y - x", Y - X),
        ("y + x", Y + X),
        ("y + y", 2 * Y),
        ("y - 1", Y - 1),
        ("100 * y / x", 100 * Y / X),
        ("1 / y", 1 / Y),
        ("-y^2", -(Y**2)),
        ("y**2", Y**2),
        ("(y - x)", Y - X),
        ("(y - x) / (y + x)", (Y - X) / (Y + X)),
        ("log(yield) - log(dry.weight)", np.log(Y / X)),
        ("yield - C", Y - Z),
        ("sqrt(y^3)", Y**1.5),
    ],
)
def test_arithmetic_in_a_response_is_done(response, expected):
    np.testing.assert_allclose(site_of(f"{response} ~ 1").response.ravel(), expected)


def test_a_saved_formula_is_read_as_it_was_fitted():
    """An earlier release fitted plain y to this text, and saved only that column."""
    model = cb.FieldModel("y - x ~ 1", PLOTS, cb.Nugget())
    assert model.formula == "I(y - x) ~ 1"
    saved = type(model._specification)(**vars(model._specification) | {"formula": "y - x ~ 1"})
    parts = lay_out(saved, PLOTS[["row", "col", "y"]], cb.Nugget(), {}, {}, lambda _: None)
    np.testing.assert_allclose(parts.problem.sites[0].response.ravel(), Y)


def test_a_caret_is_a_power_only_inside_a_call():
    site = site_of("y ~ (x + z)^2 + I((x - 1)^3) + C(g):log(C)")
    assert {"x:z", "I((x - 1) ** 3)", "C(g)[a]:log(C)"} <= set(site.design.terms)


@pytest.mark.parametrize("terms", ["x + x^2", "x * x", "log(x)**2", "x - z", "1/x", "x/z"])
def test_an_operator_that_does_no_arithmetic_is_queried(terms):
    with pytest.warns(UserWarning, match=r"In a formula .* write I\("):
        site_of(f"y ~ {terms}")


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y:x ~ 1", r"I\(a \* b\)"),
        ("cbind(y, x) ~ 1", "trials="),
        ("log(y, x) ~ 1", "another base"),
        ("y ~ I((x > 2) + (z > 2))", "Multiply each by 1"),
        ("y ~ I(-(x > 2))", "Multiply each by 1"),
        ("y ~ I(row %% 2)", "a % b"),
        ("y ~ 2 * x", r"I\(2 \* x\)"),
        ("y ~ .", "Name each term"),
        ("y ~ offset(x):log(z)", "term of its own"),
        ("y ~ offset(x) + offset(x)", "twice"),
        ("y ~ (1|factor(g))", "needs no C"),
        ("y ~ (g - 1) + x", "- 1 outside"),
        ("y ~ x * (0 + g)", "- 1 outside"),
        ("y ~ x:(z - 1)", r"I\(x - 1\)"),
        ("y ~ ((x - 1)||g)", "- 1 outside"),
        ("y ~ (0|g)", "has no effects"),
        ("y ~ I(1)", "Cannot evaluate"),
    ],
)
def test_what_would_be_misread_is_refused(formula, advice):
    with pytest.raises(InputError, match=advice):
        site_of(formula)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:[\\s\\S]*is confounded with the fixed terms")
@settings(max_examples=5)
@given(st.text("aB1 #'\"\\~|+-:/(){}[],.%^$µé\n", min_size=8, max_size=20).map(lambda s: f"n{s}"))
@example("lambda")
@example("log")
@example("'")
@example("1")
@example("Entry #\n")
def test_a_quoted_name_serves_as_a_plain_one_does(name):
    for column, formula in [
        ("x", "y ~ g * {0} + log({0}) + offset({0}) + (0 + scale({0})|g)"),
        ("g", "y ~ C({0}, contr.sum) + {0}:x + (1|{0}) + (us({0})|row)"),
        ("y", "sqrt({0}) - x ~ z"),
    ]:
        plain = site_of(formula.format(column))
        quoted = site_of(formula.format(f"`{name}`"), PLOTS.rename(columns={column: name}))
        for part in ("response", "regressors", "offset"):
            np.testing.assert_array_equal(getattr(quoted, part), getattr(plain, part))
        assert (name in quoted.design.categories) == (column == "g")
        assert not any("_quoted_" in term for term in quoted.design.terms)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("as.factor(row)", r"Write C\(\)"),
        ("as.numeric(row)", "covariate as it is"),
        ("I(!x)", r"I\(a == 0\)"),
        ("I(x > 2 & z > 2)", "comparison in brackets"),
        ("I(row == 0 | row == 2)", "comparison in brackets"),
        ("I(x & (z > 2))", "comparison in brackets"),
        ("asin(x / 3)", r"Write arcsin\(\)"),
        ("ifelse(x > 2, 1, 0)", r"Write where\(\)"),
        ("poly(x, 2, raw=TRUE)", "write True"),
        ("x - offset(z)", r"offset\(-a\)"),
        ("I(9^9^9 * x)", "may not contain"),
    ],
)
def test_a_spelling_of_r_is_refused_with_the_text_to_write(term, advice):
    with pytest.raises(InputError, match=advice):
        site_of(f"y ~ {term}")


def test_small_powers_of_constants_and_bracketed_comparisons_are_computed():
    site = site_of("2^-1 * y + ((x > 2) & (z != 2)) ~ 1")
    np.testing.assert_allclose(site.response.ravel(), Y / 2 + (X > 2))


@pytest.mark.parametrize("origin", [pd.Timestamp("2020-05-01"), pd.Timedelta(0)])
def test_dates_as_levels_are_queried_since_r_fits_a_slope(origin):
    table = PLOTS.assign(sown=origin + pd.to_timedelta(ROWS, "D"))
    with pytest.warns(UserWarning, match="R would fit one slope"):
        site_of("y ~ sown", table)
    assert len(site_of("y ~ C(sown)", table).design.terms) == 4


@pytest.mark.parametrize(
    ("bracketed", "plain"),
    [
        ("(1 + x)", "x"),
        ("z + (x + 1)", "z + x"),
        ("(1 + x) - 1", "x - 1"),
        ("0 + (0 + g)", "0 + g"),
        ("x - (1)", "x - 1"),
        ("(x + z)^(1)", "x + z"),
        ("((1 + x)||g)", "(x||g)"),
    ],
)
def test_brackets_that_leave_the_intercept_as_in_r_are_accepted(bracketed, plain):
    design, expected = (site_of(f"y ~ {terms}").design for terms in (bracketed, plain))
    assert (design.terms, list(design.groups)) == (expected.terms, list(expected.groups))


def test_a_one_that_is_crossed_is_queried():
    with pytest.warns(UserWarning, match="R would fit x:z alone"):
        design = site_of("y ~ x:(1 + z)").design
    assert design.terms == site_of("y ~ x + x:z").design.terms
