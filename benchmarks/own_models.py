"""What an effective draw of a hand-written model costs under `cb.sample`.

python benchmarks/own_models.py formula   # beside the same FieldModel
python benchmarks/own_models.py pymc      # beside pm.sample
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import machine, print_table
from releases import NOW
from seeds import SEEDS, side_by_side

WITH_FORMULA = (
    *("trial:johnson.douglasfir", "linear:150", "linear:24", "hierarchical:24", "linear:48"),
    *("linear:100", "trial:piepho.barley.uniformity", "trial:hutchinson.cotton.uniformity"),
    *("trial:stroup.nin", "trial:gilmour.serpentine", "trial:federer.diagcheck"),
)
WITHOUT_FORMULA = (
    *("nonlinear", "hierarchical:24", "two_fields", "replicates"),
    *("second_observed", "potential", "latent", "trial:federer.diagcheck"),
)


def compared(case: str, peer: str, seeds: range) -> dict[str, Any]:
    samplers = ("cb.sample", peer)
    runs = side_by_side([(NOW, case, sampler) for sampler in samplers], seeds)
    row: dict[str, Any] = {"model": case}
    costs = []
    unconverged = []
    for sampler, fits in zip(samplers, runs, strict=True):
        row[f"{sampler}: CPU s"] = float(np.median([fit["cpu"] for fit in fits]))
        row[f"{sampler}: ESS"] = float(np.median([fit["ess_bulk"] for fit in fits]))
        costs.append(np.array([fit["cpu"] / fit["ess_bulk"] for fit in fits]))
        unconverged += [sampler for fit in fits if fit["faults"]]
    ratios = costs[0] / np.median(costs[1])
    row |= {"ratio": float(np.median(ratios)), "worst seed": float(ratios.max())}
    return row | {"unconverged": ", ".join(unconverged)}


def formula() -> Iterator[dict[str, Any]]:
    return (compared(case, "FieldModel", SEEDS) for case in WITH_FORMULA)


def pymc() -> Iterator[dict[str, Any]]:
    return (compared(case, "pm.sample", SEEDS[:1]) for case in WITHOUT_FORMULA)


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ("formula", "pymc"):
        print_table(list({"formula": formula, "pymc": pymc}[name]()))
