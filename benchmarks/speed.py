"""Default fits as new processes.

python benchmarks/speed.py [trials] [first] [commands] [agreement] [calibration] [others]

The first five make the manual's tables, and are the default. `others` times more variety trials.

CEPSTRAL_BAYES_DATA names a folder with agridat's tables and drops_plots.csv. Times are CPU-seconds
of a whole process with its children, imports included.
"""

import os
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from common import CHECKPOINTS, machine, print_table, remembered
from one_trial import MADE_UP, VARIETY_TRIALS, table
from releases import NOW, process

import cepstral_bayes as cb
from cepstral_bayes.inference.choice import choose
from cepstral_bayes.inference.results import parameter_names
from cepstral_bayes.inference.surrogate.method import SurrogateMethod
from cepstral_bayes.inference.targets.formula import FormulaTarget
from cepstral_bayes.model import problem_of

TRIALS = (
    *("kirk.potato", "stroup.nin", "gilmour.serpentine", "Mar13W"),
    *("federer.diagcheck", "burgueno.unreplicated", "McCook", "mercer", "hutchinson"),
)
LONG_FITS = ("lupin", "100 x 100, long range")  # these get three seeds
HARD = ("burgueno.unreplicated", "McCook", "federer.diagcheck", MADE_UP[0].name, MADE_UP[1].name)
PARTS = ["trials", "first", "commands", "agreement", "calibration"]
SEEDS = range(1, 6)
ONE_TRIAL = Path(__file__).with_name("one_trial.py")
AXES = {"chain_axis": 0, "draw_axis": 1}


def fit(version: str, case: str, seed: int, *out: Path, **options: str) -> dict[str, Any]:
    return process(version, ONE_TRIAL, case, seed, *out, **options)


def warm_fit(case: str, seed: int) -> dict[str, Any]:
    remembered("speed warm", lambda: fit(NOW, "kirk.potato", 1))
    return remembered(f"speed {case} {seed}", lambda: fit(NOW, case, seed))


def first_fits() -> dict[str, Any]:
    """With nothing cached; then a formula of a new form, for the first time and again."""
    with tempfile.TemporaryDirectory() as folder:
        cases = {"first fit": "kirk.potato", "new form": "kirk.potato, rows too"}
        cases["new form again"] = cases["new form"]
        return {name: fit(NOW, case, 1, cache=folder)["cpu"] for name, case in cases.items()}


def command(name: str, formula: str, method: str) -> dict[str, Any]:
    """The whole of `cepstral-bayes fit`, the second time that it is run."""
    with tempfile.TemporaryDirectory() as folder:
        table(name).to_csv(path := Path(folder, "trial.csv"), index=False)
        options = [path, "--formula", formula, "--method", method, "--seed", 1, "--quiet"]
        for out in ("first", "second"):
            before = children_cpu()
            process(NOW, "-m", "cepstral_bayes", "fit", *options, "--out", Path(folder, out))
        return {"trial": name, "method": method, "CPU s": children_cpu() - before}


def children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def over_seeds(case: str) -> dict[str, Any]:
    seeds = SEEDS[:3] if case in LONG_FITS else SEEDS
    runs = [warm_fit(case, seed) for seed in seeds]
    times = [run["cpu"] for run in runs]
    return {
        "trial": case,
        "median CPU s": np.median(times),
        "worst": max(times),
        "GB": max(run["GB"] for run in runs),
        "least ESS": round(min(run["ess_bulk"] for run in runs)),
        "largest R-hat": f"{max(run['r_hat'] for run in runs):.4f}",
        "divergences": sum(run["divergences"] for run in runs),
        "fallbacks": sum(run["method"] != "surrogate" for run in runs),
    }


def draws_of(case: str, **variables: str) -> np.ndarray:
    """(chain, draw, parameter), with sd_gen and the nugget first."""
    path = CHECKPOINTS / f"speed {case}{''.join(variables)}.nc"
    if not path.exists():
        fit(NOW, case, 7 if variables else 6, path, **variables)
    tree = xr.load_datatree(path)
    names = dict.fromkeys(["sd_gen", "sigma", *parameter_names(tree)])
    parts = [tree["posterior"][name].values for name in names]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def agreement(case: str) -> dict[str, Any]:
    """Differences from exact-gradient NUTS over their Monte Carlo errors: rms, and the largest."""
    pair = draws_of(case), draws_of(case, EXACT="1")
    scores = {
        name: np.subtract(*(summary(x, axis=(0, 1)) for x in pair))
        / np.hypot(*(array_stats.mcse(x, method=name, **AXES) for x in pair))
        for name, summary in [("mean", np.mean), ("sd", np.std)]
    }
    for level in (0.025, 0.975):
        # The share of each below the point of both together.
        point = np.quantile(np.concatenate([np.concatenate(x) for x in pair]), level, axis=0)
        sizes = [array_stats.ess(x, method="quantile", prob=level, **AXES) for x in pair]
        error = np.sqrt(level * (1 - level) * sum(1 / size for size in sizes))
        scores[f"{level:.1%}"] = np.subtract(*((x < point).mean(axis=(0, 1)) for x in pair)) / error
    row = {"trial": case, "parameters": pair[0].shape[2]}
    for name, z in scores.items():
        row[name] = f"{np.sqrt(np.mean(z**2)):.2f} ({np.abs(z).max():.1f})"
    return row | {"sd_gen and nugget": f"({max(np.abs(z[:2]).max() for z in scores.values()):.1f})"}


def calibration() -> None:
    """The default spectrum on an augmented design of 150 plots."""
    model = MADE_UP[0].model()
    assert isinstance(
        next(choose(FormulaTarget(problem_of(model)), 2 * (250 + 100))), SurrogateMethod
    )
    checkpoint = CHECKPOINTS / "speed calibration"
    print(cb.studies.calibration(model, 100, draws=250, checkpoint=checkpoint, workers=2))


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    print(machine())
    CHECKPOINTS.mkdir(exist_ok=True)
    if "trials" in parts:
        print_table([over_seeds(case) for case in (*TRIALS, *LONG_FITS)])
    if "others" in parts:
        print_table([over_seeds(case) for case in VARIETY_TRIALS if case not in TRIALS])
    if "first" in parts:
        print_table([remembered("speed first", first_fits)])
    if "commands" in parts:
        commands = [
            ("stroup.nin", "yield ~ (1|gen)", "reml"),
            ("stroup.nin", "yield ~ (1|gen)", "nuts"),
        ]
        print_table([remembered(f"speed {c[0]} {c[2]}", lambda c=c: command(*c)) for c in commands])
    if "agreement" in parts:
        with ThreadPoolExecutor(2) as pool:
            print_table(list(pool.map(agreement, HARD)))
    if "calibration" in parts:
        calibration()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
