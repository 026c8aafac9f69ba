"""How a default fit's CPU time varies with the seed, beside the last release's.

python benchmarks/seeds.py [trials] [own]

The two versions run at the same time, so that both meet the same load. CEPSTRAL_BAYES_DATA names
the folder of agridat's trials.
"""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import machine, print_table, remembered
from releases import NOW, RELEASE, process

SEEDS = range(1, 6)
TRIALS = (
    *("durban.rowcol", "kirk.potato", "stroup.nin", "gilmour.serpentine", "gilmour.slatehall"),
    *("john.alpha", "burgueno.alpha", "yates.oats", "gomez.stripplot"),
    *("federer.diagcheck", "burgueno.unreplicated"),
)
HAND_WRITTEN = (
    *("trial:johnson.douglasfir", "linear:24", "hierarchical:24", "trial:stroup.nin"),
    *("trial:gilmour.serpentine", "trial:piepho.barley.uniformity"),
    *("trial:hutchinson.cotton.uniformity", "linear:48", "nonlinear", "two_fields", "replicates"),
    *("second_observed", "potential", "linear:100", "latent"),
)
Fits = list[dict[str, Any]]


def side_by_side(jobs: Sequence[tuple[str, str, str]], seeds: range) -> list[Fits]:
    """The fits of each job, which is a version, a case and a sampler."""

    def run(job: tuple[str, str, str]) -> Fits:
        version, case, sampler = job
        script = Path(__file__).with_name("one_case.py")
        name = f"seeds {version} {case} {sampler} {len(seeds)}"
        return remembered(name, lambda: process(version, script, case, sampler, *seeds))["fits"]

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


def beside_the_release(case: str, sampler: str) -> dict[str, Any]:
    ours, theirs = side_by_side([(NOW, case, sampler), (RELEASE, case, sampler)], SEEDS)
    times = np.array([fit["cpu"] for fit in ours])
    their_times = np.array([fit["cpu"] for fit in theirs])
    return {
        "model": case,
        "median CPU s": float(np.median(times)),
        "worst over median": float(times.max() / np.median(times)),
        "least ESS": round(min(fit["ess_bulk"] for fit in ours)),
        "largest R-hat": f"{max(fit['r_hat'] for fit in ours):.4f}",
        "extended": sum((fit["moves_per_draw"] or 1) > 1 for fit in ours),
        "median over the release's": float(np.median(times) / np.median(their_times)),
        "the release's worst over median": float(their_times.max() / np.median(their_times)),
    }


if __name__ == "__main__":
    print(machine())
    parts = sys.argv[1:] or ("trials", "own")
    if "trials" in parts:
        print_table([beside_the_release(case, "FieldModel") for case in TRIALS])
    if "own" in parts:
        print_table([beside_the_release(case, "cb.sample") for case in HAND_WRITTEN])
