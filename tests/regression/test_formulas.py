"""A formula is learned once, and an adjusted mean is the level's own."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import problem_of

QUICK = {"draws": 200, "chains": 2, "random_seed": 1, "compute_convergence_checks": False}
QUIET = cb.Cepstral(0, [np.log(1e-4)])


@pytest.fixture
def plots(rng):
    rows, cols = np.indices((6, 8)).reshape(2, -1)
    gen = np.array(list("abcdef"))[(rows + cols) % 6]
    return pd.DataFrame({"row": rows, "col": cols, "gen": gen, "v": rng.normal(0, 0.01, 48)})


def test_offsets_and_slopes_mean_the_same_at_every_site_and_beyond(plots):
    table = pd.concat([plots.assign(s="a"), plots.assign(s="b", row=plots["row"] + 20)])
    formula = "v ~ offset(center(row)) + (0 + scale(row)|s)"
    model = cb.FieldModel(formula, table, QUIET, site="s")
    for i, site in enumerate(problem_of(model).sites):
        wider = site.extended((3, 0), None)
        centred = wider.grid.rows - table["row"].mean()
        np.testing.assert_allclose(wider.offset[:, 0], centred)
        np.testing.assert_allclose(wider.regressors[1 + i, :, 0], centred / table["row"].std())


def test_arithmetic_is_in_floating_point_and_levels_are_still_whole(plots):
    table = plots.assign(big=(plots["col"] + 1) * 10**7)
    site = problem_of(cb.FieldModel("v ~ I(big**3) + I(big**-1) + C(row % 2)", table, QUIET)).sites[
        0
    ]
    assert site.design.terms[-1] == "C(row % 2)[T.1]"
    np.testing.assert_allclose(site.regressors[1, 0], (1e7 * np.arange(1, 9)) ** 3)


@pytest.mark.parametrize(
    "term", ["C(row)", "C(row // 3)", "C(floor(row / 3), contr.sum)", "col:C(row // 3)"]
)
def test_an_unseen_level_is_unknown(term, plots):
    site = problem_of(cb.FieldModel(f"v ~ {term}", plots, QUIET)).sites[0].extended((1, 0), None)
    assert (
        np.isnan(site.regressors[:, [0, -1]]).all() and np.isfinite(site.regressors[:, 1:-1]).all()
    )


@pytest.mark.parametrize("spline", ["bs(col, df=4)", "cr(col, df=3, constraints='center')"])
def test_a_spline_carries_a_line_past_the_last_observed_cell(spline, plots):
    table = plots.assign(v=(plots["v"] + plots["col"]).where(plots["col"] < 7))
    model = cb.FieldModel(f"v ~ {spline}", table, QUIET)
    found = model.predict(model.sample(**QUICK), extend=1, max_draws=20)["mean"]
    np.testing.assert_allclose(found[0], np.arange(-1, 9), atol=0.2)


@pytest.mark.parametrize(
    "terms",
    [
        "(row + col + gen)**9999",
        "((row + col + gen)**9)**99",
        "poly(row, 10000)",
        "*".join(["row"] * 40),
    ],
)
def test_a_formula_that_would_never_finish_is_refused(terms, plots):
    with pytest.raises(InputError, match="limit"):
        cb.FieldModel(f"v ~ {terms}", plots)


@pytest.mark.parametrize("terms", ["family", "(1|family)", "maturity", "offset(5 * maturity)"])
def test_what_is_constant_within_a_variety_stays_its_own(terms, plots):
    late = plots["gen"].isin(["a", "b"])
    table = plots.assign(
        family=np.where(late, "x", "y"), maturity=1.0 * late, v=plots["v"] + 5 * late
    )
    priors = {"sd_gen": 0.01} | ({"sd_family": 5.0} if "|" in terms else {})
    model = cb.FieldModel(f"v ~ {terms} + row + (1|gen)", table, QUIET, priors=priors)
    means = model.adjusted_means(model.sample(**QUICK), "gen")["mean"].sort_index()
    np.testing.assert_allclose(means, [5, 5, 0, 0, 0, 0], atol=0.05)


def test_a_site_is_averaged_over_and_a_disconnected_design_is_warned_of(plots):
    other = plots.assign(site="b", gen=plots["gen"].str.upper(), v=plots["v"] + 4)
    table = pd.concat([plots.assign(site="a"), other])
    with pytest.warns(DataWarning, match="disconnected.*2 sets"):
        model = cb.FieldModel(
            "v ~ site + (1|gen)", table, QUIET, site="site", priors={"sd_gen": 0.01}
        )
        means = model.adjusted_means(model.sample(**QUICK), "gen")["mean"]
    np.testing.assert_allclose(means, 2, atol=0.05)


def test_reml_with_hundreds_of_fixed_varieties_is_that_of_least_squares(rng):
    rows, cols = np.indices((20, 25)).reshape(2, -1)
    table = pd.DataFrame({"row": rows, "col": cols, "gen": rng.permutation(500) % 250})
    table["v"] = rng.normal(size=500)
    fit = cb.classical.estimate(cb.FieldModel("v ~ C(gen)", table, cb.Cepstral(0)), "reml")
    within = table.groupby("gen")["v"].var().mean()
    assert fit.converged and np.exp(fit.theta.item()) == pytest.approx(within, rel=1e-4)


@pytest.mark.parametrize("formula", ["y ~ gen", "y ~ (1|gen)"])
@pytest.mark.parametrize("slip", ["révA 2", "Réva 2.", "Réva2", "Re\u0301va 2"])
def test_a_name_spelled_two_ways_stays_apart_with_a_warning(formula, slip, rng):
    rows, cols = np.indices((4, 5)).reshape(2, -1)
    plots = pd.DataFrame({"row": rows, "col": cols, "y": rng.normal(size=20)})
    plots["gen"] = ["Réva 2", "Aa", "aa", "Réva 20"] * 5
    with warnings.catch_warnings(action="error"):
        cb.FieldModel(formula, plots)
    plots.loc[0, "gen"] = slip
    with pytest.warns(DataWarning, match=f"fitted apart: '{slip}' and 'Réva 2'\\."):
        cb.FieldModel(formula, plots)
