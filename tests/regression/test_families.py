"""Each family against SciPy and PyMC, and what it refuses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.regression.families import Conditions, Family

SCORES, CUTS = np.array([1.0, 3, 5, 9]), np.array([-1.5, -0.5, 2.0])
PARAMETERS = {"nu": 4.5, "sigma": 0.7, "alpha": 2.5, "psi": 0.8, "score_width": np.diff(CUTS)}
WEIGHT, TRIALS = 3.0, 6


def discrete(values, chances):
    return stats.rv_discrete(values=(values, chances / chances.sum()))


def reference(name, eta):
    mean, counts = np.exp(eta), np.arange(200)
    if name == "zero_inflated_poisson":
        return discrete(counts, 0.8 * stats.poisson.pmf(counts, mean) + 0.2 * (counts == 0))
    if name == "ordinal":
        return discrete(SCORES, np.diff(np.r_[0, special.expit(CUTS - eta), 1]))
    return {
        "student_t": stats.t(4.5, eta, 0.7 / np.sqrt(WEIGHT)),
        "gamma": stats.gamma(2.5 * WEIGHT, scale=mean / (2.5 * WEIGHT)),
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(2.5, 2.5 / (2.5 + mean)),
        "binomial": stats.binom(TRIALS, special.expit(eta)),
    }[name]


NAMES = (
    *("student_t", "gamma", "poisson", "zero_inflated_poisson"),
    *("negative_binomial", "binomial", "ordinal"),
)


def family_and_conditions(name, size):
    given = Conditions(np.full(size, float(TRIALS)), np.full(size, WEIGHT), PARAMETERS)
    return Family.named(name).suited_to(SCORES), given


@pytest.mark.parametrize("name", NAMES)
@given(eta=st.floats(-2, 2.5))
def test_densities_tails_and_moments_are_scipys(name, eta):
    (family, given), expected = family_and_conditions(name, 5), reference(name, eta)
    y, predictor = expected.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]), np.full(5, eta)
    density = expected.logpdf if family.continuous else expected.logpmf
    np.testing.assert_allclose(family.log_density(y, predictor, given), density(y), atol=1e-9)
    at_least = expected.sf(y) + (0 if family.continuous else expected.pmf(y))
    tails = family.tails(y, predictor, given)
    np.testing.assert_allclose(tails, [expected.cdf(y), at_least], rtol=1e-6)
    moments = np.array(family.moments(predictor, given))[:, 0]
    np.testing.assert_allclose(moments, [expected.mean(), expected.var()], rtol=1e-7)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.usefixtures("uncompiled")
def test_draws_and_the_pymc_variable_have_that_distribution(name, rng):
    (family, given), expected = family_and_conditions(name, 20_000), reference(name, 0.8)
    drawn, at = family.draw(rng, np.full(20_000, 0.8), given), expected.ppf([0.05, 0.3, 0.6, 0.95])
    np.testing.assert_allclose((drawn[:, None] <= at).mean(axis=0), expected.cdf(at), atol=0.012)
    family, given = family_and_conditions(name, 4)
    with pm.Model() as model:
        family.observe("y", np.full(4, 0.8), at, given)
    density = expected.logpdf if family.continuous else expected.logpmf
    found = model.logp(sum=False)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found, density(at), atol=1e-6)


def book(values):
    row, col = np.indices((6, 8)).reshape(2, -1) + 1
    return pd.DataFrame({"row": row, "col": col, "gen": np.arange(48) % 6, "y": values})


@pytest.mark.parametrize(
    ("family", "wrong", "need"),
    [
        ("gamma", 0.0, "above 0"),
        ("ordinal", 2.5, "double the scores"),
        ("ordinal", -9.0, "whole number from 0"),
        ("zero_inflated_poisson", -1.0, "whole number from 0"),
        ("student_t", np.inf, "infinite"),
    ],
)
def test_a_response_outside_the_support_names_its_plot(family, wrong, need):
    data = book(1.0 + np.arange(48) % 5)
    data.loc[11, "y"] = wrong
    with pytest.raises(InputError, match=rf"{need}.*\(row 2, col 4\)"):
        cb.FieldModel("y ~ 1", data, family=family)


def test_a_code_for_no_data_among_scores_is_pointed_out():
    data = book(1.0 + 2 * (np.arange(48) % 5))
    data.loc[11, "y"] = 99
    with pytest.warns(DataWarning, match=r"score 99, at \(row 2, col 4\)"):
        cb.FieldModel("y ~ 1", data, family="ordinal")


def test_scores_may_be_ordered_labels_and_need_three_levels():
    labels = np.array(["none", "slight", "severe"])
    data = book(pd.Categorical(labels[np.arange(48) % 3], labels, ordered=True))
    model = cb.FieldModel("y ~ 1", data, family="ordinal")
    assert model.pymc.coords["cutpoint"] == ("1|2", "2|3")
    assert ref.evaluate(model.pymc.rvs_to_values[model.pymc["y"]])[:4].tolist() == [0, 1, 2, 0]
    with pytest.raises(InputError, match="ordered Categorical"):
        cb.FieldModel("y ~ 1", data.astype({"y": str}), family="ordinal")
    with pytest.raises(InputError, match="bernoulli"):
        cb.FieldModel("y ~ 1", book(1 + np.arange(48) % 2), family="ordinal")


def test_students_t_takes_the_nugget_and_a_typo_does_not_widen_its_priors(rng):
    data = book(rng.normal(10, 1, 48))
    assert "Nugget" in repr(cb.FieldModel("y ~ 1", data, cb.AR1(), family="student_t"))
    with pytest.raises(InputError, match="needs a field"):
        cb.FieldModel("y ~ 1", data, cb.Nugget(), family="student_t")
    data.loc[5, "y"] = 100.0
    model = cb.FieldModel("y ~ 1", data, family="student_t").pymc
    assert pm.draw(model["sigma"], 500, random_seed=1, mode="FAST_COMPILE").mean() < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["student_t", "gamma", "zero_inflated_poisson", "ordinal"])
def test_a_family_goes_from_a_field_book_to_a_saved_fit_and_a_report(family, tmp_path, rng):
    from cepstral_bayes.cli import main

    effects = np.linspace(-1, 1, 6)
    eta = 1.5 + effects[np.arange(48) % 6]
    given = Conditions(np.ones(48), np.ones(48), PARAMETERS | {"sigma": 0.2, "alpha": 30.0})
    kind = Family.named(family).suited_to(SCORES)
    data = book(kind.draw(rng, 3 * (eta - 1.5) if family == "ordinal" else eta, given))
    data["gen"] = "v" + data["gen"].astype(str)
    data.loc[7, "y"] = np.nan
    data.to_csv(tmp_path / "book.csv", index=False)
    flags = (
        f"--family {family} --spectrum AR1() --padding 3 --draws 300 --chains 2 --seed 1".split()
    )
    out = tmp_path / "fit"
    main(["fit", str(tmp_path / "book.csv"), "--formula", "y ~ gen", "--out", str(out), *flags])
    assert "could not be completed" not in (out / "report.html").read_text()
    means = pd.read_csv(out / "means_gen.csv").set_index("gen").sort_index()
    truth = 3 * effects if family == "ordinal" else effects
    assert np.all(abs(means["difference"] - truth) < 3.5 * means["difference_sd"])
    assert np.corrcoef(means["mean"], truth)[0, 1] > 0.85
    by_variety = data.groupby("gen")["y"].mean()
    if family != "student_t":
        np.testing.assert_allclose(means["expected"], by_variety, rtol=0.35, atol=0.5)

    model, idata = cb.load(out / "fit.nc")
    gap = model.predict(idata).sel(row=1, col=8)
    assert gap["lower"] <= by_variety["v1"] <= gap["upper"]
    assert 0.3 < float(cb.checks.loo_cells(model, idata)["pit"].mean()) < 0.7
