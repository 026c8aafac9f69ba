"""Simulation-based calibration: the truth's rank among the posterior draws must be uniform."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ..errors import InputError
from ..model import FieldModel
from ..model.draws import Draws, SiteDraws, element_labels, flat
from ..model.results import parameter_names
from ..model.simulation import prior_draws, replicate
from .runner import Study, require_counts, run, short_fit, verdict_table

_RANKS = 100


@dataclass(frozen=True)
class _Replicate:
    model: FieldModel
    sampling: dict[str, Any]
    seed: int

    def __call__(self, job: tuple[int]) -> dict[str, Any]:
        rng, problem = np.random.default_rng([self.seed, *job]), self.model._problem
        truth = Draws(self.model._plan, prior_draws(problem, 1, rng), "prior")
        responses = [replicate(SiteDraws(truth, i), 0, rng) for i in range(len(problem.sites))]
        model = FieldModel._assembled(
            self.model._specification, self.model._table, problem.with_responses(responses)
        )
        idata, converged = short_fit(model, self.sampling, rng)
        draws = Draws(model._plan, idata)
        names = parameter_names(idata, problem.design.effects)
        if not problem.family.gaussian:
            names = [n for n in names if n != "beta" or not problem.regression.floating]
        kept = flat(draws.dataset, names)[draws.thinned(_RANKS).ravel()]
        ranks = (kept < flat(truth.dataset, names)).sum(axis=0)
        pit = (ranks + rng.random(len(ranks))) / (len(kept) + 1)
        return {
            "labels": element_labels(draws.dataset[names]),
            "rank": ranks,
            "pit": pit,
            "converged": converged,
        }


def calibration(
    model: FieldModel,
    replicates: int = 100,
    *,
    draws: int = 200,
    chains: int = 2,
    random_seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
) -> Study:
    """Draw parameters from a model's priors and data on its grid, fit, and rank the truth.

    The priors stay as the model's own data scaled them. The other arguments are as in
    `consistency`. ``results`` has ``rank``, ``pit`` (the rank spread over 0 to 1) and
    ``p_value``, a Kolmogorov-Smirnov test of uniformity. The verdict fails at the 1% level,
    corrected for the number of parameters.
    """
    if model._problem.raster is not None:
        raise InputError(
            "A streamed raster is too large to simulate many times. Calibrate on a crop of it."
        )
    require_counts(replicates, draws, chains, random_seed, fewest_chains=1)
    work = _Replicate(model, {"draws": draws, "chains": chains}, random_seed)
    found = run(
        work,
        [(i,) for i in range(replicates)],
        (work, model._problem.fingerprint),
        checkpoint,
        workers,
        client,
        progressbar,
    )
    results = xr.Dataset(
        {
            name: (("replicate", "parameter"), [one[name] for one in found])
            for name in ("rank", "pit")
        },
        {"replicate": np.arange(replicates), "parameter": found[0]["labels"]},
    )
    results["converged"] = ("replicate", [one["converged"] for one in found])
    results["p_value"] = (
        "parameter",
        stats.kstest(results["pit"].values, "uniform", axis=0).pvalue,
    )
    corrected = min(1.0, float(results["p_value"].min()) * results.sizes["parameter"])
    return Study(
        results,
        verdict_table(
            {"ranks are uniform (corrected p-value)": (corrected, 0.01, 1.0)},
            results["converged"].values,
        ),
    )
