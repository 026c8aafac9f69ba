"""Running a study's fits, with each result on disk as soon as it exists."""

import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Mask
from ..data.limits import MAX_REPLICATES
from ..errors import ApproximationWarning, ConvergenceWarning, require_count
from ..execution import DaskClient, completed
from ..inference.results import diagnose
from ..model import FieldModel
from .records import Job, Records

# A study's chains are short, so it asks less of them than `sample` does.
LARGEST_RHAT = 1.05
LEAST_ESS = 100
MOST_DIVERGENT = 0.01
MOST_UNCONVERGED = 0.1  # of the fits


@dataclass(frozen=True, repr=False)
class Study:
    """A study's labelled `results`, and its `verdict`: a table of checks that can fail."""

    results: xr.Dataset
    verdict: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool(self.verdict["passed"].all())

    def _headline(self) -> str:
        converged = self.results["converged"]
        return (
            f"{'Passed' if self.passed else 'FAILED'}: {converged.size} fits, of which "
            f"{int((~converged).sum())} did not converge"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.verdict.to_string(float_format='{:.3f}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.verdict.to_html(float_format='{:.3f}'.format)}"


class Check(NamedTuple):
    """One line of a verdict: a measured value, and the limits within which it passes."""

    value: float
    at_least: float
    at_most: float


def verdict_table(checks: dict[str, Check], converged: Mask) -> pd.DataFrame:
    """Tabulate the checks and whether each passed. Add one on the share of unconverged fits."""
    rows = checks | {
        "share of fits unconverged": Check(float(np.mean(~converged)), 0.0, MOST_UNCONVERGED)
    }
    table = pd.DataFrame(rows, list(Check._fields)).T.rename_axis("check")
    return table.assign(passed=table["value"].between(table["at_least"], table["at_most"]))


def require_counts(replicates: int, draws: int, chains: int, seed: int, fewest_chains: int) -> None:
    require_count("replicates", replicates, 3, MAX_REPLICATES)
    require_count("draws", draws, 10)
    require_count("chains", chains, fewest_chains)
    require_count("random_seed", seed, 0, 2**128)


def short_fit(
    model: FieldModel, sampling: dict[str, Any], rng: np.random.Generator
) -> tuple[xr.DataTree, bool]:
    """A quiet fit on one core, and whether it converged by a study's standard."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ApproximationWarning)
        quiet: dict[str, Any] = {"progressbar": False, "compute_convergence_checks": False}
        idata = model.sample(**sampling, **quiet, cores=1, random_seed=rng)
    diagnosis = diagnose(idata)
    divergent = diagnosis.divergences / (sampling["draws"] * sampling["chains"])
    mixed = diagnosis.r_hat < LARGEST_RHAT and diagnosis.ess_bulk >= LEAST_ESS
    return idata, bool(mixed and divergent <= MOST_DIVERGENT)


def run(
    work: Callable[[Any], dict[str, Any]],
    jobs: Sequence[Job],
    settings: Mapping[str, object],
    checkpoint: str | os.PathLike[str] | None,
    workers: int | None,
    client: DaskClient | None,
    progressbar: bool,
) -> list[dict[str, Any]]:
    """Each job's result, from the checkpoint folder if it is there already."""
    records = None if checkpoint is None else Records(Path(checkpoint), settings)
    results = records.finished(jobs) if records else {}
    waiting = [job for job in jobs if job not in results]
    for position, result in completed(
        work, waiting, workers, client, "Fitting replicates", progressbar
    ):
        job = waiting[position]
        # A result has the same types whether it is new or comes from the folder.
        results[job] = json.loads(json.dumps(result, default=lambda value: value.tolist()))
        if records:
            records.save(job, results[job])
    return [results[job] for job in jobs]
