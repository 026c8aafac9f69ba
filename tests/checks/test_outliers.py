import numpy as np
import pandas as pd
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.report import verdicts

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
    for k, (_, line) in enumerate(found.iterrows()):
        # Least squares with a term of its own for each plot that is set aside.
        root = np.linalg.cholesky(covariance[np.ix_(plots.index, plots.index)])
        x = np.linalg.solve(root, np.c_[np.eye(18)[gen], np.eye(72)[:, 20 : 21 + k]][plots.index])
        estimate, squares = np.linalg.lstsq(x, np.linalg.solve(root, plots["y"]))[:2]
        se = np.sqrt(np.linalg.inv(x.T @ x)[-1, -1] * squares[0] / (len(x) - x.shape[1]))
        assert line["observed"] - line["expected"] == pytest.approx(estimate[-1], rel=1e-5)
        assert line["z"] == pytest.approx(estimate[-1] / se, rel=1e-5)


def constant_block(field):
    field[4:9, 6:12] = 0.3
    return field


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
    assert "matter for theta[0,1], sd_gen." in verdicts.of_priors(table).text
    table.loc["prior_scale"] = 0.3
    assert "matter for sd_gen." in verdicts.of_priors(table).text
    assert verdicts.of_priors(table.drop("sd_gen")).good
