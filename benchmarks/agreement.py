"""Every answer on 200 generated trials, beside lme4, emmeans and dense algebra.

    python benchmarks/agreement.py [lme4] [field] [search] [posterior]

The trials and the oracles are those of `tests/oracles/`, whose tests run only some of this.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
from common import ROOT, print_table, remembered

sys.path.insert(0, str(ROOT / "tests"))
from oracles import comparisons, designs

# Where the dense search for the REML maximum starts. The package's own starts are others.
DENSE_STARTS = [(0.6, 0.6), (0.98, 0.98), (-0.3, 0.3)]


def compared(part: str, name: str) -> dict[str, Any]:
    trial = designs.make(name)
    if part == "posterior":
        return {"errors": comparisons.posterior_at_known_variances(trial)}
    if part == "lme4":
        errors, advantage, fit = comparisons.against_lme4(trial)
    else:
        starts = DENSE_STARTS if part == "search" else ()
        errors, advantage, fit = comparisons.against_dense_algebra(trial, starts)
    at_boundary = "at a boundary" in repr(fit)
    return {
        "errors": errors,
        "advantage": advantage,
        "converged": fit.converged,
        "boundary": at_boundary,
    }


def summary(part: str) -> dict[str, Any]:
    runs = [remembered(f"oracle {part} {n}", partial(compared, part, n)) for n in designs.NAMES]
    row: dict[str, Any] = {"part": part}
    for kind in dict.fromkeys(kind for run in runs for kind in run["errors"]):
        row[kind] = max(run["errors"].get(kind, 0.0) for run in runs)
    if part != "posterior":
        row |= {name: sum(run[name] for run in runs) for name in ("converged", "boundary")}
    if part in ("lme4", "search"):
        advantages = np.array([run["advantage"] for run in runs])
        row["ours higher"] = int(np.sum(advantages > 0.01))
        row["ours lower"] = int(np.sum(advantages < -0.01))
        row["most lower"] = -advantages.min()
    return row


if __name__ == "__main__":
    print_table(list(map(summary, sys.argv[1:] or ["lme4", "field", "search", "posterior"])))
