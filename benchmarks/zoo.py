"""Prediction, LOO-PIT and outliers on generated hand-written models, where each model is true.

    python benchmarks/zoo.py [layouts for each family, 2 by default and 16 for all]

The models are those of `tests/model_zoo/`, whose tests run only a few of them.
"""

import os
import sys
from functools import partial
from typing import Any

os.environ.setdefault("CEPSTRAL_BAYES_QUIET", "1")

import numpy as np
from common import ROOT, machine, print_table, remembered
from scipy import stats

sys.path.insert(0, str(ROOT / "tests"))

from model_zoo.families import FAMILIES
from model_zoo.layouts import LAYOUTS, Layout
from model_zoo.trials import GAUSSIAN_FIELDS, GAUSSIAN_LAYOUTS, outcome_of, trial_of

GAUSSIAN_REPEATS = 30  # These data sets are cheap.


def run(name: str, layout: Layout, seed: list[int]) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    outcome = outcome_of(trial_of(name, layout, rng), rng)
    result = {"refusal": outcome} if isinstance(outcome, str) else outcome._asdict()
    return result | {"family": name, "layout": str(layout)}


def plan(layouts_each: int) -> list[tuple[str, str, Layout, list[int]]]:
    """The families take the layouts in turn, so that each layout is used about equally."""
    jobs = []
    for repeat in range(GAUSSIAN_REPEATS):
        for i, name in enumerate(GAUSSIAN_FIELDS):
            for j, layout in enumerate(GAUSSIAN_LAYOUTS):
                jobs.append(("GaussianField", name, layout, [0, i, j, repeat]))
    for turn in range(layouts_each):
        for i, (name, family) in enumerate(FAMILIES.items()):
            j = (i + 5 * turn) % len(LAYOUTS)
            jobs.append((family.kind, name, LAYOUTS[j], [1, i, j]))
    return jobs


def summary(kind: str, results: list[dict[str, Any]]) -> dict[str, Any]:
    done = [result for result in results if "refusal" not in result]
    pit = np.concatenate([result["pit"] for result in done])
    covered = np.concatenate([result["covered"] for result in done])
    uniformity = stats.kstest(pit, "uniform")
    return {
        "likelihood": kind,
        "data sets": len(results),
        "refused": len(results) - len(done),
        "all values in place": sum(result["in_place"] for result in done),
        "PIT values": f"{len(pit):,}",
        "KS distance (p)": f"{uniformity.statistic:.3f} ({uniformity.pvalue:.2f})",
        "any outlier named": sum(result["named"] > 0 for result in done),
        "gaps covered": f"{covered.mean():.1%}",
        "gaps not predicted": sum(result["unpredicted"] for result in done),
    }


def main(layouts_each: int) -> None:
    by_kind: dict[str, list[dict[str, Any]]] = {}
    for kind, name, layout, seed in plan(layouts_each):
        result = remembered(f"zoo_{'_'.join(map(str, seed))}", partial(run, name, layout, seed))
        by_kind.setdefault(kind, []).append(result)
        notes = [result["refusal"]] if "refusal" in result else sorted(set(result["told"]))
        print(f"{name}; {layout}", *notes, file=sys.stderr, flush=True)
    print(machine())
    print_table([summary(kind, results) for kind, results in by_kind.items()])


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
