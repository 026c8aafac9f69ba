"""`make demo`: fit a real trial, and check the paper's consistency theorem by simulation."""

import contextlib
import gc
import io
import json
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import stats

import cepstral_bayes as cb
from cepstral_bayes import cli
from cepstral_bayes.studies import Study

FOLDER = Path("results", "demo")
SPECTRUM = "AR1() * Cepstral(1, prior_scale='learned') + Nugget()"
ESTIMATES = {
    "beta[row]": "trend in lb, from row to row",
    "beta[col]": "trend in lb, from col to col",
    "rho[row]": "AR1 correlation, from row to row",
    "rho[col]": "AR1 correlation, from col to col",
    "sigma": "sd of a plot's own noise, in lb",
}

# Small, yet an estimator that is off by 30%, or by 0.1, fails it: see tests/studies/test_demo.py.
TRUE_THETA = {(1, 0): 0.5, (0, 1): 0.25}
TRUE_BETA = (4.0, 0.1, -0.1)
SIDES = (6, 15)
REPLICATES = 5
STUDY_DRAWS = 200


def fit_wheat() -> dict[str, Any]:
    """What the command line says of its fit."""
    command = ["fit", "--example", "wheat", "--spectrum", SPECTRUM, "--draws", "500", "--seed", "1"]
    command += ["--out", str(FOLDER), "--overwrite", "--json", "--quiet"]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        cli.main(command)
    return json.loads(output.getvalue())


def run_study() -> Study:
    truth = cb.Cepstral(1, TRUE_THETA)
    return cb.studies.consistency(truth, TRUE_BETA, SIDES, REPLICATES, draws=STUDY_DRAWS)


def with_test_for_bias(study: Study) -> Study:
    """The usual checks pool all parameters, and with so few fields they can miss a bias in one."""
    theta = of_theta(study).isel(shape=-1)
    scores = ((theta["mean"] - theta["truth"]) / theta["sd"]).sum("replicate") / REPLICATES**0.5
    p_value, least = stats.chi2.sf(float((scores**2).sum()), scores.size), 0.001
    verdict = study.verdict.copy()
    verdict.loc["no bias on the largest grid (p-value)"] = p_value, least, 1.0, p_value >= least
    return Study(study.results, verdict)


def of_theta(study: Study) -> xr.Dataset:
    return study.results.isel(parameter=study.results["kind"] != "regression")


def draw_study(study: Study, path: Path) -> None:
    theta = of_theta(study)
    # In units of each coefficient's own limit, one funnel serves them all.
    errors = ((theta["mean"] - theta["truth"]) / theta["limit"]).values.reshape(len(SIDES), -1)
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    sides = np.linspace(SIDES[0] - 1, SIDES[-1] + 1)
    ax.fill_between(sides, -1.96 / sides, 1.96 / sides, color="0.88", label="95%, in theory")
    spread = np.add.outer(SIDES, np.linspace(-0.4, 0.4, errors.shape[1]))
    ax.plot(spread.ravel(), errors.ravel(), "o", markersize=4, label="one coefficient of one fit")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set_xticks(SIDES, theta["shape"].values)
    ax.set(xlabel="grid", ylabel="posterior mean less truth (standardised)")
    ax.set_title(f"Posterior means against Theorem 4.2: {'passed' if study.passed else 'FAILED'}")
    ax.legend(frameon=False)
    figure.savefig(path)
    plt.close(figure)


def say(label: str, text: str) -> None:
    print(textwrap.fill(text, 96, initial_indent=f"  {label:<11}", subsequent_indent=" " * 13))


def tell_of_fit(facts: dict[str, Any]) -> None:
    print("\nA real trial: Mercer and Hall's wheat, 20 x 25 plots")
    say("Model", f"grain ~ row + col, with the spectrum {SPECTRUM}")
    print(f"\n  {'':<34}{'mean':>7}   95% interval")
    for name, meaning in ESTIMATES.items():
        row = facts["summary"][name]
        interval = f"{row['eti95_lb']:6.3f} to {row['eti95_ub']:.3f}"
        print(f"  {meaning:<34}{row['mean']:7.3f}  {interval}")
    print()
    say(
        "Converged" if facts["converged"] else "FAILED",
        f"R-hat at most {facts['r_hat']:.3f}, bulk ESS at least {facts['ess_bulk']:.0f}, "
        f"{facts['divergences']} divergences.",
    )
    for doubt in facts["doubts"]:
        say("Take care", doubt)
    if facts["converged"]:
        say("Passed", "The report's other checks.")
    say("Report", str(FOLDER / "report.html"))


def tell_of_study(study: Study) -> None:
    print("\nThe paper's Theorem 4.2: posterior means close in on the truth, like 1/N on N x N")
    say(
        "Study",
        f"{REPLICATES} simulated fields of each size, fitted by NUTS. The error is the RMSE of "
        "five cepstral coefficients. ArviZ's R-hat should be under 1.05, and its effective "
        "sample size (ESS) over 100.",
    )
    results, theta = study.results, of_theta(study)
    within_a_size = ("replicate", "parameter")
    columns = {
        "error": (((theta["mean"] - theta["truth"]) ** 2).mean(within_a_size) ** 0.5, 3),
        "in theory": ((theta["limit"] ** 2).mean() ** 0.5 / theta["N"], 3),
        "worst R-hat": (results["r_hat"].max(within_a_size), 3),
        "least ESS": (results["ess_bulk"].min(within_a_size), 0),
        "divergences": (results["divergences"].sum("replicate"), 0),
    }
    print(f"\n  {'grid':<8}" + "".join(f"{name:>15}" for name in columns))
    for shape in results["shape"].values:
        cells = (f"{float(by.sel(shape=shape)):15.{digits}f}" for by, digits in columns.values())
        print(f"  {shape:<8}{''.join(cells)}")
    print()
    verdict = study.verdict
    if study.passed:
        coverage = verdict.loc["95% intervals cover", "value"]
        say("Passed", f"All {len(verdict)} checks. The 95% intervals cover {coverage:.0%}.")
    for check, row in verdict[~verdict["passed"]].iterrows():
        limits = f"{row['at_least']:.3g} to {row['at_most']:.3g}"
        say("FAILED", f"{check}: {row['value']:.3g}, outside {limits}.")
    say("Plot", str(FOLDER / "consistency.png"))


def main() -> int:
    FOLDER.mkdir(parents=True, exist_ok=True)
    print("Fitting a wheat trial, and simulated fields beside it.", flush=True)
    gc.freeze()  # the libraries' objects are never garbage, and searching them takes seconds
    with ProcessPoolExecutor(1) as pool:
        fit = pool.submit(fit_wheat)
        study = with_test_for_bias(run_study())
        draw_study(study, FOLDER / "consistency.png")
        facts = fit.result()
    if "summary" not in facts:  # the command has said why
        return 1
    tell_of_fit(facts)
    tell_of_study(study)
    return 0 if facts["converged"] and study.passed else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
