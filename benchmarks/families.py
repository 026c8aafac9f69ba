"""The families that have a latent field.

python benchmarks/families.py calibration   # simulation-based calibration on a small grid
python benchmarks/families.py cost          # default fits of real trials, beside Poisson's
python benchmarks/families.py tails         # what heavy tails buy, with and without typos
python benchmarks/families.py power         # the predictive checks and `outliers`, on counts
"""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import CHECKPOINTS, machine, print_table, remembered, simulate

import cepstral_bayes as cb
from cepstral_bayes.inference.results import diagnose

Row = dict[str, Any]
NEW = ("student_t", "gamma", "zero_inflated_poisson", "ordinal")
QUIET = {"progressbar": False, "cores": int(os.environ.get("CORES", 1))}
TRIALS = {
    "kempton.barley.uniformity": "yield ~ 1",
    "gilmour.slatehall": "yield ~ (1|gen)",
    "stroup.nin": "yield ~ (1|gen)",
    "gilmour.serpentine": "yield ~ (1|gen)",
    "kirk.potato": "yield ~ (1|gen)",
    "mercer.wheat.uniformity": "grain ~ 1",
    "piepho.barley.uniformity": "yield ~ 1",
}
TYPO_SHARE = 0.02
TYPOS = (10.0, 0.1, 2.0, 0.5)  # a slipped decimal point; two plots harvested as one, or half of one


def calibrated(family: str) -> Row:
    rng = np.random.default_rng(0)
    data = simulate(cb.AR1(rho=(0.5, 0.5)), (6, 7), rng).assign(x=rng.normal(size=42))
    data["value"] = rng.integers(1, 5, 42)
    model = cb.FieldModel(
        "value ~ x",
        data,
        cb.AR1(cb.Prior("Uniform", lower=0, upper=0.7)) * cb.Cepstral(0, cb.Prior("Normal", mu=-1)),
        family=family,
        priors={
            "Intercept": cb.Prior("Normal", mu=1, sigma=0.5),
            "x": cb.Prior("Normal", sigma=0.3),
        },
        padding=4,
    )
    folder = CHECKPOINTS / f"calibration {family}"
    # Continuous data pin the field down, which mixes more slowly.
    draws = 500 if family in ("student_t", "gamma") else 200
    study = cb.studies.calibration(
        model, 60, draws=draws, checkpoint=folder, workers=1, progressbar=False
    )
    return {
        "family": family,
        "parameters": study.results.sizes["parameter"],
        "corrected p": study.verdict["value"].iloc[0],
        "unconverged": int((~study.results["converged"]).sum()),
        "passed": study.passed,
    }


def costed(trial: str, family: str) -> Row:
    data = cb.datasets.agridat(trial)
    formula = "y ~ trt"
    if trial == "stroup.nin":  # yields, as whole numbers or as five scores
        scores = pd.qcut(data["yield"], 5, labels=False) + 1
        recoded = {"poisson": data["yield"].round(), "ordinal": scores}
        formula, data["y"] = "y ~ (1|gen)", recoded.get(family, data["yield"])
    elif family == "ordinal":
        data["y"] = data["y"].clip(upper=4)
    model = cb.FieldModel(formula, data, family=family)
    model.sample(2, tune=2, chains=1, **QUIET)  # compiles
    began = sum(os.times()[:4])
    idata = model.sample(random_seed=1, **QUIET)
    found, seconds = diagnose(idata), sum(os.times()[:4]) - began
    return {
        "trial": trial,
        "family": family,
        "CPU s": seconds,
        "least ESS": found.ess_bulk,
        "R-hat": f"{found.r_hat:.3f}",
        "divergences": found.divergences,
        "converged": not found.faults,
        "wrap": idata.attrs["wrap_correlation"],
    }


def cost() -> Iterator[Row]:
    families = {
        "stroup.nin": ("poisson", "student_t", "gamma", "ordinal"),
        "beall.webworms": ("poisson", "zero_inflated_poisson", "ordinal"),
    }
    for trial, names in families.items():
        rows = [remembered(f"cost {trial} {n}", partial(costed, trial, n)) for n in names]
        each = [row["CPU s"] / row["least ESS"] for row in rows]
        for row, own in zip(rows, each, strict=True):
            yield row | {"an effective draw, over Poisson's": own / each[0]}


def scored(trial: str, typos: bool) -> Row:
    """Leave-one-out log scores of the plots that have no typo, each given all other records."""
    data, formula = cb.datasets.agridat(trial), TRIALS[trial]
    response, rng = formula.split()[0], np.random.default_rng(1)
    data = data.dropna(subset=response).astype({response: float})
    wrong = data.sample(round(TYPO_SHARE * len(data)) if typos else 0, random_state=rng)
    data.loc[wrong.index, response] *= rng.choice(TYPOS, len(wrong))
    models = {
        "standard": cb.FieldModel(formula, data, cb.AR1() + cb.Nugget()),
        "default": cb.FieldModel(formula, data),
        "student_t": cb.FieldModel(formula, data, family="student_t"),
    }
    scores = {}
    for name, model in models.items():
        idata = model.sample(500, chains=2, random_seed=1, **QUIET)
        cells = cb.checks.loo_cells(model, idata, progressbar=False).to_dataframe()
        cells = cells.dropna().drop(list(zip(wrong["row"], wrong["col"], strict=True)))
        scores[name] = cells["elpd"]
    gain = scores["student_t"] - scores["standard"]
    return {
        "trial": trial,
        "typos": len(wrong),
        "Gaussian default": (scores["default"] - scores["standard"]).mean(),
        "student_t": gain.mean(),
        "its se": gain.sem(),
        "median nu": float(idata.posterior["nu"].median()),
        "R-hat": f"{diagnose(idata).r_hat:.3f}",
        "k over 0.7": int((cells["pareto_k"] > 0.7).sum()),
    }


ROWS, COLS = np.indices((14, 16)).reshape(2, -1)
# From a smooth log rate and a generator, the counts. Each is fitted as Poisson, with AR1.
COUNTS = {
    "true model": (60, lambda log_rate, rng: rng.poisson(np.exp(log_rate))),
    "15% extra zeros": (20, lambda eta, rng: rng.poisson(np.exp(eta)) * (rng.random(224) > 0.15)),
    "negative binomial, alpha 3": (
        20,
        lambda eta, rng: rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, 224)),
    ),
    "binomial of 8": (20, lambda eta, rng: rng.binomial(8, 1 / (1 + np.exp(1.5 - eta)))),
    "omitted trend": (20, lambda eta, rng: rng.poisson(np.exp(eta + 0.1 * (COLS - 8)))),
    "one count times 10": (
        20,
        lambda eta, rng: (
            (rng.poisson(np.exp(eta)) + (ROWS * 16 + COLS == 100))
            * np.where(ROWS * 16 + COLS == 100, 10, 1)
        ),
    ),
}


def flagged(case: str) -> Row:
    (count, spoil), rng, found = COUNTS[case], np.random.default_rng(1), []
    truth = cb.AR1(rho=(0.7, 0.6)) * cb.Cepstral(0, {(0, 0): -2.8})
    for _ in range(count):
        data = simulate(truth, (14, 16), rng, (1.5, 0, 0))
        data["value"] = spoil(data["value"].to_numpy(), rng)
        model = cb.FieldModel("value ~ 1", data, cb.AR1(), family="poisson", padding=8)
        idata = model.sample(200, tune=150, chains=1, random_seed=rng, **QUIET)
        check = cb.checks.posterior_predictive(model, idata, random_seed=rng, progressbar=False)
        flags = check["p_value"].to_series() <= 0.05
        flags["outliers"] = len(cb.checks.outliers(model, idata)) > 0
        found.append(flags)
    rates = pd.DataFrame(found).mean()
    return {"counts": case, "data sets": count} | {name: f"{r:.0%}" for name, r in rates.items()}


STUDIES = {
    "calibration": lambda: map(calibrated, NEW),
    "cost": cost,
    "tails": lambda: (
        remembered(f"tails {trial} {typos}", partial(scored, trial, typos))
        for trial in TRIALS
        for typos in (False, True)
    ),
    "power": lambda: (remembered(f"count power {c}", partial(flagged, c)) for c in COUNTS),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    for study in sys.argv[1:] or STUDIES:
        started = time.time()
        print_table(list(STUDIES[study]()))
        print(f"\n{study}: {time.time() - started:.0f} s")
