"""The default spectrum on real trials, beside release 6d8e72c, which took every gradient exactly.

python benchmarks/recommended.py [speed] [agreement] [intercept] [command] [calibration]

CEPSTRAL_BAYES_DATA names a folder with agridat's tables and drops_plots.csv.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from common import CHECKPOINTS, ROOT, machine, print_table, remembered
from one_trial import CASES
from processes import whole_process
from scipy import linalg

import cepstral_bayes as cb
from cepstral_bayes.inference.choice import choose
from cepstral_bayes.inference.results import diagnose, parameter_names
from cepstral_bayes.inference.surrogate import Surrogate
from cepstral_bayes.model import describe, problem_of

RELEASE = "6d8e72c"
# The release would take hours over these, so it makes a quarter of the draws.
SHORTENED = ("hutchinson", "piepho less 15%", "lupin")
BEYOND_IT = ("70 x 70, 10% gaps", "100 x 100, long range")
AXES = {"chain_axis": 0, "draw_axis": 1}


def fitted(case: str, released: bool = False) -> xr.DataTree:
    folder = CHECKPOINTS / (RELEASE if released else "recommended")
    path = folder / f"{case}.nc"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if released and not (folder / "cepstral_bayes").exists():
            code = subprocess.check_output(["git", "archive", RELEASE, "cepstral_bayes"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=code, check=True)
        short = ["short"] * (released and case in SHORTENED)
        subprocess.run(
            [sys.executable, Path(__file__).with_name("one_trial.py"), case, path, *short],
            env=os.environ | ({"PYTHONPATH": str(folder)} if released else {}),
            check=True,
        )
    return xr.load_datatree(path)


def speed(case: str) -> dict[str, Any]:
    ours = fitted(case)
    found, attrs = diagnose(ours), ours.attrs
    row = {
        "trial": case,
        "CPU s": attrs["cpu"],
        "ESS": round(found["ess_bulk"]),
        "R-hat": f"{found['r_hat']:.3f}",
        "exact gradients": attrs.get("exact_gradients", "all"),
        "error": attrs.get("surrogate_error", attrs.get("solver_error")),
        "weighed": {"none": "no", None: ""}.get(attrs.get("correction"), "yes"),
        "ESS a CPU s": found["ess_bulk"] / attrs["cpu"],
    }
    if case not in BEYOND_IT:
        theirs = fitted(case, released=True)
        rate = diagnose(theirs)["ess_bulk"] / theirs.attrs["cpu"]
        row |= {RELEASE: rate, "ratio": row["ESS a CPU s"] / rate}
    return row


def agreement(case: str) -> dict[str, Any]:
    """Differences from exact-gradient NUTS over their Monte Carlo errors: rms, and the largest."""
    pair = [
        np.concatenate(
            [(v := t["posterior"][n].values).reshape(*v.shape[:2], -1) for n in parameter_names(t)],
            axis=2,
        )
        for t in (fitted(case), fitted(case, released=True))
    ]
    scores = {
        name: np.subtract(*(summary(x, axis=(0, 1)) for x in pair))
        / np.hypot(*(array_stats.mcse(x, method=name, **AXES) for x in pair))
        for name, summary in [("mean", np.mean), ("sd", np.std)]
    }
    tails = []
    for level in (0.025, 0.975):
        # The share of each below the point of both together.
        point = np.quantile(np.concatenate([np.concatenate(x) for x in pair]), level, axis=0)
        sizes = [array_stats.ess(x, method="quantile", prob=level, **AXES) for x in pair]
        error = np.sqrt(level * (1 - level) * sum(1 / size for size in sizes))
        tails.append(np.subtract(*((x < point).mean(axis=(0, 1)) for x in pair)) / error)
    return {"trial": case, "parameters": pair[0].shape[2]} | {
        name: f"{np.sqrt(np.mean(z**2)):.2f} ({np.abs(z).max():.1f})"
        for name, z in (scores | {"2.5% tails": np.concatenate(tails)}).items()
    }


def intercept(released: bool, case: str = "Mar13W, fixed") -> dict[str, Any]:
    """Its draws' mean, beside its exact mean given each draw's covariance, by dense algebra."""
    model, tree = CASES[case](), fitted(case, released)
    for node in (tree, tree["posterior"]):
        node.attrs.pop("model_fingerprint", None)
    grid, problem = describe(model).given(tree).grids[0], problem_of(model)
    regression, (rows, cols) = problem.regression, np.nonzero(grid.observed)
    fields = regression.fields(problem.sites[0])[:, rows, cols].T
    lags = rows[:, None] - rows + grid.shape[0] - 1, cols[:, None] - cols + grid.shape[1] - 1
    drawn, exact = tree["posterior"]["beta"].values[..., 0], []
    for i in range(drawn.size):
        root = linalg.cholesky(grid.covariance(i)[0][lags], lower=True)
        white = linalg.solve_triangular(root, fields, lower=True)
        gram = white.T @ white
        centred = np.linalg.solve(gram[1:, 1:] + np.diag(regression.sds**-2.0), gram[1:, 0])
        exact.append(regression.uncentre(regression.means + centred)[0])
    return {"": RELEASE if released else "now"} | {
        name: f"{x.mean():.3f} ± {array_stats.mcse(x, method='mean', **AXES):.3f}"
        for name, x in [("draws", drawn), ("dense algebra", np.reshape(exact, drawn.shape))]
    }


def command(case: str) -> dict[str, Any]:
    """The whole of `cepstral-bayes fit`, as a process."""
    model = CASES[case]()
    given = model._specification
    with tempfile.TemporaryDirectory() as folder:
        model._table.to_csv(path := Path(folder, "trial.csv"), index=False)
        options = ["--formula", given.formula, "--row", given.row, "--col", given.col, "--seed", 1]
        found = whole_process("-m", "cepstral_bayes", "fit", path, *options, "--out", folder)
        sampling = xr.load_datatree(Path(folder, "fit.nc")).attrs["sampling_time"]
    return {"trial": case, **found, "sampling": sampling, "ratio": found["seconds"] / sampling}


def calibration() -> None:
    """The default spectrum, with gaps and 25 random varieties, on a grid that gets a surrogate."""
    rng = np.random.default_rng(1)
    rows, cols = np.indices((20, 16)).reshape(2, -1)
    plots = pd.DataFrame({"row": rows, "col": cols, "gen": rng.permutation(320) % 25})
    plots["yield"] = np.where(rng.random(320) < 0.1, np.nan, rng.normal(size=320))
    model = cb.FieldModel("yield ~ (1|gen)", plots)
    assert isinstance(next(choose(problem_of(model), "auto", 2 * (250 + 100))), Surrogate)
    workers = int(os.environ.get("CORES", 2))
    checkpoint = CHECKPOINTS / "calibration"
    print(cb.studies.calibration(model, 60, draws=250, checkpoint=checkpoint, workers=workers))


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    print(machine())
    if "speed" in parts:
        print_table([speed(case) for case in CASES])
    if "agreement" in parts:
        print_table([agreement(case) for case in CASES if case not in BEYOND_IT])
    if "intercept" in parts:
        print_table([intercept(released) for released in (False, True)])
    if "command" in parts:
        cases = ("stroup", "Mar13W, fixed", "hutchinson")
        print_table([remembered(f"command {c}", lambda c=c: command(c)) for c in cases])
    if "calibration" in parts:
        calibration()


if __name__ == "__main__":
    main(sys.argv[1:] or ["speed", "agreement", "intercept", "command", "calibration"])
