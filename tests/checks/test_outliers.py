import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.classical.plug_in import plug_in_draws
from cepstral_bayes.errors import ConvergenceWarning
from cepstral_bayes.report import verdicts
from cepstral_bayes.spectra.defaults import shrunk_parameters

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}


def test_deletion_residuals_are_those_of_fitting_again_without_the_plot(rng):
    rows, cols = np.indices((8, 9)).reshape(2, -1)
    gen, y = rng.permutation(72) % 18, ref.simulate(ref.density(ref.MILD), (8, 9), rng).ravel()
    y[[20, 21]] += 15, -9
    plots = pd.DataFrame({"row": rows, "col": cols, "gen": gen, "y": y}).drop(3)
    vague = {"beta": cb.Prior("Normal", sigma=1e4)}
    model = cb.FieldModel("y ~ C(gen)", plots, cb.Cepstral(1, ref.MILD), priors=vague)
    found = cb.checks.outliers(model, model.sample(20, **QUICK))
    assert found[["row", "col", "gen"]].values.tolist() == [[2, 2, gen[20]], [2, 3, gen[21]]]
    covariance = ref.covariance(ref.acf(ref.density(ref.MILD), (8, 9)))
    # Least squares with a term of its own for each plot that is set aside.
    root = np.linalg.cholesky(covariance[np.ix_(plots.index, plots.index)])
    x = np.linalg.solve(root, np.c_[np.eye(18)[gen], np.eye(72)[:, 20:22]][plots.index])
    estimate, squares = np.linalg.lstsq(x, np.linalg.solve(root, plots["y"]))[:2]
    se = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares[0] / (len(x) - x.shape[1]))
    np.testing.assert_allclose(found["observed"] - found["expected"], estimate[-2:], rtol=1e-5)
    np.testing.assert_allclose(found["z"], (estimate / se)[-2:], rtol=1e-5)


# The number of plots of each variety.
DESIGNS = {"replicated": [2] * 24, "p-rep": [2] * 10 + [1] * 28, "augmented": [4] * 3 + [1] * 36}
TYPOS = [10, 0.1, -1]


def trial(design, rng):
    """A mean of 12, a genetic sd of 1, a smooth trend and noise."""
    gen = rng.permutation(np.repeat(np.arange(len(DESIGNS[design])), DESIGNS[design]))
    rows, cols = np.indices((6, 8)).reshape(2, -1)
    soil = 0.5 * np.sin(rows / 2 + rng.uniform(0, 6)) + 0.1 * cols
    y = 12 + rng.normal(size=48)[gen] + soil + rng.normal(0, 0.5, 48)
    return pd.DataFrame({"row": rows, "col": cols, "gen": gen, "y": y})


def by_reml(formula, plots, spectrum=None):
    model = cb.FieldModel(formula, plots, spectrum or cb.AR1() + cb.Nugget())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a typo sends estimates to a boundary
        return cb.checks.outliers(model, plug_in_draws(cb.classical.estimate(model, "reml"), 1, 0))


def records(table):
    return set(8 * table["row"] + table["col"])


@pytest.mark.parametrize(
    ("design", "formula"),
    [("replicated", "y ~ C(gen)"), ("p-rep", "y ~ (1|gen)"), ("augmented", "y ~ C(gen)")],
)
def test_a_typo_of_each_kind_is_named_in_one_trial(design, formula, rng):
    plots, wrong = trial(design, rng), rng.choice(48, 3, replace=False)
    plots.loc[wrong, "y"] *= TYPOS
    found = by_reml(formula, plots)
    # One trial in twenty has a sound plot named by chance, but never so firmly.
    assert records(found[found["p_value"] < 1e-3]) == set(wrong)


def test_an_unreplicated_line_is_judged_by_the_spread_of_the_others(rng):
    """Without a field, its prediction is the mean of the varieties, and its error their sd."""
    plots = trial("augmented", rng)
    wrong = plots.index[plots["gen"] == 20][0]
    means = plots.drop(wrong).groupby("gen")["y"].mean()
    plots.loc[wrong, "y"] *= 10
    found = by_reml("y ~ (1|gen)", plots, cb.Nugget()).iloc[0]
    assert found["gen"] == 20 and found["expected"] == pytest.approx(means.mean(), abs=0.05)
    assert found["z"] == pytest.approx((found["observed"] - means.mean()) / means.std(), rel=0.1)


def test_wild_correlations_from_a_few_checks_convict_no_sound_plot(rng):
    plots = trial("augmented", rng)
    model = cb.FieldModel("y ~ C(gen)", plots, cb.AR1() + cb.Nugget())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        idata = plug_in_draws(cb.classical.estimate(model, "reml"), 1, 0)
    idata["posterior"]["sigma"].values[...] = 1e-6
    for rho in ([0, 0.9999], [0.9999, 0], [-0.9999, 0.9999]):
        idata["posterior"]["rho"].values[...] = rho
        assert cb.checks.outliers(model, idata).empty


def test_a_far_check_whose_plots_agree_is_no_outlier(rng):
    plots = trial("augmented", rng)
    plots.loc[plots["gen"] == 0, "y"] += 10
    assert by_reml("y ~ (1|gen)", plots, cb.Nugget()).empty


@pytest.mark.parametrize("which", [0, 1])
def test_of_two_plots_of_a_fixed_combination_the_wrong_one_is_named(which, rng):
    plots = trial("replicated", rng)
    plots["line"], plots["dose"] = np.divmod(plots["gen"], 4)
    wrong = plots.index[plots["gen"] == 9][which]
    plots.loc[wrong, "y"] *= -1
    assert records(by_reml("y ~ C(line) * C(dose)", plots, cb.Nugget())) == {wrong}


@pytest.mark.slow
def test_most_typos_are_named_and_few_clean_trials_raise_an_alarm(rng):
    alarms, named = [], []
    for design, formula, typo, _ in product(
        DESIGNS, ["y ~ (1|gen)", "y ~ C(gen)"], TYPOS, range(2)
    ):
        plots, wrong = trial(design, rng), rng.integers(48)
        alarms.append(not by_reml(formula, plots).empty)
        plots.loc[wrong, "y"] *= typo
        named.append(wrong in records(by_reml(formula, plots)))
    assert np.mean(named) >= 0.95 and np.mean(alarms) <= 0.1


def constant_block(field):
    field[4:9, 6:12] = 0.3
    return field


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "name", "advice"),
    [
        (np.exp, "skew", "log(response)"),
        (constant_block, "ties", "30 cells are 0.3"),
        (
            lambda field: field * np.where(np.arange(25) < 12, 1, 4),
            "unequal_variance",
            "in the right part",
        ),
        (np.exp, "skew", 'family="gamma"'),
        (
            lambda field: field + (np.arange(500).reshape(20, 25) % 23 == 0) * 9 * np.sign(field),
            "tails",
            "student_t",
        ),
        (lambda field: 2.0 * np.digitize(field, [-2, -0.7, 0.7, 2]) + 1, None, 'family="ordinal"'),
        (lambda field: field.round(1), None, "reproduces the data"),
    ],
)
def test_each_fault_of_distribution_gets_its_own_verdict(spoil, name, advice, rng):
    field = spoil(ref.simulate(ref.density(ref.MILD), (20, 25), rng))
    model = cb.FieldModel("value ~ 1", field, cb.Cepstral(1))
    idata = model.sample(100, **QUICK)
    check = cb.checks.posterior_predictive(model, idata)
    assert name in verdicts.failed_checks(check) if name else cb.checks.outliers(model, idata).empty
    assert any(advice in text for _, text in verdicts.of_checks(check, True))


def test_the_verdict_on_priors_names_estimates_but_not_those_shrunk_on_purpose():
    table = pd.DataFrame({"prior": {"theta[0,1]": 0.2, "sd_gen": 0.06, "sigma": 0.01}})
    fixed, learned = (shrunk_parameters(cb.Cepstral(1, prior_scale=s)) for s in (0.5, "learned"))
    assert "matter for theta[0,1], sd_gen." in verdicts.of_priors(table, fixed).text
    table.loc["prior_scale"] = 0.3
    assert "matter for sd_gen." in verdicts.of_priors(table, learned).text
    assert verdicts.of_priors(table.drop("sd_gen"), learned).good


def test_the_verdict_on_priors_hides_no_estimate_for_its_name_alone():
    spectrum = cb.Cepstral(1, prior_scale="learned") + cb.Cepstral(1)
    table = pd.DataFrame({"prior": {"theta[0,1]": 0.3, "theta_2[0,1]": 0.2, "prior_scale": 0.3}})
    assert "matter for theta_2[0,1]." in verdicts.of_priors(table, shrunk_parameters(spectrum)).text
