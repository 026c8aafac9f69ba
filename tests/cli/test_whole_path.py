"""From a file to a report and back. CI also runs this under the lowest versions allowed."""

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.cli import main


@pytest.mark.slow
def test_a_trial_with_a_missing_label_is_fitted_reported_saved_and_predicted(tmp_path, capsys):
    plots = cb.datasets.wheat().query("row <= 10 and col <= 12").reset_index(drop=True)
    plots["gen"] = pd.Series(np.resize(["1.1", "1.10", "Maris", "007", "B"], 120)).drop(17)
    plots.to_csv(tmp_path / "trial.csv", index=False)
    model = ["--formula", "grain ~ gen", "--spectrum", "Cepstral(1)", "--seed", "1"]
    assert main(["fit", str(tmp_path / "trial.csv"), *model, "--out", str(tmp_path)]) == 0
    assert "1 records have a missing covariate" in capsys.readouterr().err
    assert "could not be completed" not in (tmp_path / "report.html").read_text()
    model, idata = cb.load(tmp_path / "fit.nc")
    assert set(model.adjusted_means(idata, "gen").index) == set(plots["gen"].dropna())
    assert main(["predict", str(tmp_path), "--out", str(tmp_path / "filled.nc")]) == 0
    assert (
        model.sample(100, surrogate=True, compute_convergence_checks=False).attrs["method"]
        == "surrogate"
    )
    assert cb.classical.estimate(model, "reml").converged
