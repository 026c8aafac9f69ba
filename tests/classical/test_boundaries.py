"""A point estimate at a boundary says so, and what it reports can still be used."""

import numpy as np
import pandas as pd
import pytest
from oracles.comparisons import quietly
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes.errors import ConvergenceWarning

GRID = pd.DataFrame(np.indices((12, 8)).reshape(2, -1).T, columns=["row", "col"])


@pytest.fixture
def book(rng):
    gen = rng.permutation(96) % 32
    noise = rng.normal(0, 0.5, 96)
    return GRID.assign(gen=gen, y=10 + rng.normal(size=32)[gen] + noise, noise=noise)


def test_a_variance_of_zero_is_named_and_changes_nothing_else(book):
    book["y"] -= book.groupby("row")["y"].transform("mean")
    with pytest.warns(ConvergenceWarning, match="boundary: sd_row is 0"):
        fit = cb.classical.estimate(cb.FieldModel("y ~ (1|row)", book, cb.Nugget()), "reml")
    without = cb.classical.estimate(cb.FieldModel("y ~ 1", book, cb.Nugget()), "reml")
    assert fit.converged and "at a boundary" in repr(fit)
    assert fit.loglik == pytest.approx(without.loglik, abs=1e-6)
    assert np.isnan(fit.summary().loc["sd_row", "se"])
    np.testing.assert_allclose(fit.summary()["se"].dropna(), without.summary()["se"], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_stripes_put_a_correlation_at_its_limit_and_leave_the_means_usable(book, rng, unit):
    stripes = rng.normal(0, 2, 12)[book["row"]]
    # Neighbours in a row differ more than distant plots do, so any decay along it fits worse.
    book["y"] = unit * (book["y"] + stripes + 0.3 * (-1.0) ** book["col"])
    model = cb.FieldModel("y ~ (1|gen)", book, cb.AR1() + cb.Nugget())
    with pytest.warns(ConvergenceWarning, match=r"rho\[col\] is at its limit, 0.999"):
        table = cb.classical.estimate(model, "reml").adjusted_means("gen").sort_index()
    # In the limit the field is a random effect of each row, whose average a mean includes.
    rows = cb.FieldModel("y ~ (1|gen) + C(row)", book, cb.Nugget())
    expected = cb.classical.estimate(rows, "reml").adjusted_means("gen").sort_index()
    np.testing.assert_allclose(table["sd"], expected["sd"], rtol=0.1)
    assert (abs(table["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()


def test_a_matern_range_stops_at_ten_lengths_of_the_grid(book):
    book["y"] = book["noise"] + 0.5 * book["row"] + 0.5 * book["col"]
    model = cb.FieldModel("y ~ 1", book, cb.Matern(smoothness=1, anisotropy=1) + cb.Nugget())
    with pytest.warns(ConvergenceWarning, match="range is at its limit, 120"):
        assert cb.classical.estimate(model, "reml").converged


def test_a_field_that_is_not_there_is_named(book):
    board = (-1.0) ** (book["row"] + book["col"])
    spectrum = cb.AR1((0.7, 0.7)) + cb.Nugget()
    model = cb.FieldModel("y ~ 1", book.assign(y=book["noise"] + board), spectrum)
    with pytest.warns(ConvergenceWarning, match=r"field of theta\[0,0\] has variance 0"):
        fit = cb.classical.estimate(model, "reml")
    assert fit.parameters["sigma"] == pytest.approx((book["noise"] + board).std(), rel=1e-4)


def test_a_residual_of_zero_has_the_likelihood_of_dense_algebra(book, rng):
    root = 0.5 * rng.normal(size=(96, 96)) / np.sqrt(96) + np.eye(96)
    names = [f"L{i}" for i in range(96)]
    kinship = pd.DataFrame(root @ root.T, names, names)
    # Even less is left in the relationship's small directions than it predicts.
    y = kinship.to_numpy() @ rng.normal(size=96)
    book = book.assign(gen=names, y=y)
    model = cb.FieldModel("y ~ 0 + (1|gen)", book, cb.Nugget(), relationship={"gen": kinship})
    with pytest.warns(ConvergenceWarning, match="sigma is 0"):
        fit = cb.classical.estimate(model, "reml")
    variance = y @ np.linalg.solve(kinship, y) / 96
    assert fit.parameters["sd_gen"] ** 2 == pytest.approx(variance, rel=1e-3)
    expected = stats.multivariate_normal(cov=variance * kinship).logpdf(y)
    assert fit.loglik == pytest.approx(expected, abs=0.01)


def test_variances_that_cannot_be_told_apart_are_named(book):
    model = quietly(cb.FieldModel, "y ~ (1|gen)", book.assign(gen=np.arange(96)), cb.Nugget())
    with pytest.warns(ConvergenceWarning, match="cannot tell apart sd_gen and sigma"):
        fit = cb.classical.estimate(model, "reml")
    for name in ("sd_gen", "sigma"):
        assert fit.parameters[name] ** 2 == pytest.approx(book["y"].var() / 2, rel=1e-3)
