"""Simulation-based calibration: the truth's rank among the posterior draws must be uniform."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ..errors import InputError
from ..execution import DaskClient
from ..inference.fitting import require_room
from ..inference.results import element_labels, flat, parameter_names
from ..model import FieldModel, describe, problem_of, require_unchanged, solver_of, with_problem
from ..posterior.graphs import prior_draws
from .runner import Check, Study, require_counts, run, short_fit, verdict_table

_RANKS = 100


@dataclass(frozen=True)
class _CalibrationFit:
    """One replicate: draw a truth from the priors, simulate data, fit them, and rank the truth.

    Among S thinned draws, the rank counts those below the truth. The PIT is (rank + u) / (S + 1),
    with u uniform on (0, 1).
    """

    model: FieldModel
    sampling: dict[str, Any]
    seed: int

    def __call__(self, job: tuple[int]) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, *job])
        problem = problem_of(self.model)
        truth = describe(self.model)
        truth.with_draws(prior_draws(truth.prior_model, 1, rng), "prior")
        responses = [grid.replicate(0, rng) for grid in truth.grids]
        model = with_problem(self.model, problem.with_responses(responses))
        idata, converged = short_fit(model, self.sampling, rng)
        fitted = describe(model).with_draws(idata)
        names = parameter_names(idata, problem.design.effects)
        if not problem.family.gaussian:
            names = [n for n in names if n != "beta" or not problem.regression.floating]
        kept = flat(fitted.draws, names)[fitted.thinned(_RANKS).ravel()]
        ranks = (kept < flat(truth.draws, names)).sum(axis=0)
        pit = (ranks + rng.random(len(ranks))) / (len(kept) + 1)
        labels = element_labels(fitted.draws[names])
        return {"labels": labels, "rank": ranks, "pit": pit, "converged": converged}


def calibration(
    model: FieldModel,
    replicates: int = 100,
    *,
    draws: int = 200,
    chains: int = 2,
    random_seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progressbar: bool = True,
) -> Study:
    """Draw parameters from a model's priors and data on its grid, fit, and rank the truth.

    The priors stay as the model's own data scaled them. The other arguments are as in
    `consistency`. ``results`` has ``rank``, ``pit`` (the rank spread over 0 to 1) and
    ``p_value``, a Kolmogorov-Smirnov test of uniformity. The verdict fails at the 1% level,
    corrected for the number of parameters.
    """
    if problem_of(model, "A study").raster is not None:
        raise InputError(
            "A streamed raster is too large to simulate many times. Calibrate on a crop of it."
        )
    require_unchanged(model, "A study")
    require_counts(replicates, draws, chains, random_seed, fewest_chains=1)
    require_room(problem_of(model), draws, chains)
    work = _CalibrationFit(model, {"draws": draws, "chains": chains}, random_seed)
    problem = problem_of(model)
    jobs = [(i,) for i in range(replicates)]
    settings = {
        "settings": (work, problem.fingerprint),
        "design": (problem.design_fingerprint, solver_of(model), problem.padding),
    }
    fits = run(work, jobs, settings, checkpoint, workers, client, progressbar)
    coords = {"replicate": np.arange(replicates), "parameter": fits[0]["labels"]}
    ranks = {name: (tuple(coords), [fit[name] for fit in fits]) for name in ("rank", "pit")}
    results = xr.Dataset(ranks, coords)
    results["converged"] = ("replicate", [fit["converged"] for fit in fits])
    results["p_value"] = (
        "parameter",
        stats.kstest(results["pit"].values, "uniform", axis=0).pvalue,
    )
    corrected = min(1.0, float(results["p_value"].min()) * results.sizes["parameter"])
    checks = {"ranks are uniform (corrected p-value)": Check(corrected, 0.01, 1.0)}
    return Study(results, verdict_table(checks, results["converged"].values))
