"""What an effective draw of a hand-written model costs under `cb.sample`.

python benchmarks/own_models.py formula   # beside the same FieldModel
python benchmarks/own_models.py pymc      # beside pm.sample
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import machine, print_table, remembered
from processes import whole_process

# Each case of `one_own_model.py`, and how many seeds it has.
WITH_FORMULA = {
    "linear:24": 3,
    "hierarchical:24": 3,
    "linear:48": 2,
    "linear:100": 1,
    "trial:piepho.barley.uniformity": 1,
    "trial:hutchinson.cotton.uniformity": 1,
    "trial:stroup.nin": 1,
    "trial:gilmour.serpentine": 1,
}
WITHOUT_FORMULA = (
    *("nonlinear", "hierarchical:24", "two_fields", "replicates"),
    *("second_observed", "potential", "latent"),
)


def run(case: str, sampler: str, seed: int) -> dict[str, Any]:
    script = Path(__file__).with_name("one_own_model.py")
    return remembered(
        f"own {case} {sampler} {seed}", lambda: whole_process(script, case, sampler, seed)
    )


def compared(case: str, peer: str, seeds: int) -> dict[str, Any]:
    row: dict[str, Any] = {"model": case, "seeds": seeds}
    costs, faults = [], []
    for sampler in ("cb.sample", peer):
        runs = [run(case, sampler, seed) for seed in range(1, seeds + 1)]
        row[f"{sampler}: CPU s"] = float(np.mean([one["cpu"] for one in runs]))
        row[f"{sampler}: ESS"] = float(np.mean([one["ess_bulk"] for one in runs]))
        costs.append(np.array([one["cpu"] / one["ess_bulk"] for one in runs]))
        faults += [sampler for one in runs if one["faults"]]
    ours, theirs = costs
    ratios = {"ratio": ours.mean() / theirs.mean(), "worst seed": ours.max() / theirs.mean()}
    return row | ratios | {"unconverged": ", ".join(faults)}


def formula() -> Iterator[dict[str, Any]]:
    return (compared(case, "FieldModel", seeds) for case, seeds in WITH_FORMULA.items())


def pymc() -> Iterator[dict[str, Any]]:
    return (compared(case, "pm.sample", 1) for case in WITHOUT_FORMULA)


if __name__ == "__main__":
    print(machine())
    for name in sys.argv[1:] or ("formula", "pymc"):
        print_table(list({"formula": formula, "pymc": pymc}[name]()))
