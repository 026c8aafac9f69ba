"""The Laplace fit, corrected by Pareto-smoothed importance resampling."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ApproximationWarning, InputError
from ..progress import blas_threads, each
from ..solvers.algebra import Array
from . import accuracy
from .fitting import require_room, seeded
from .importance import LARGEST_K, resample, smoothed_weights
from .nuts import Chains
from .plan import Plan
from .results import as_datatree

_DEGREES_OF_FREEDOM = 20


def fit(plan: Plan, draws: int, chains: int, random_seed: Any, shown: bool) -> xr.DataTree:
    rng, seed = seeded(random_seed)
    require_room(plan.problem, draws, chains)
    count = draws * chains
    if min(draws, chains) < 1 or count < 100:
        raise InputError("A Laplace fit needs at least 100 draws in all, to measure its own error.")
    with blas_threads():
        if plan.solver in ("latent", "torus"):
            raise InputError(
                "A Laplace fit needs a likelihood in closed form, which counts and large gappy "
                'grids lack. Use sample(), or for a Gaussian field solver="whittle".'
            )
        target, peak = plan.target, plan.peak
    nu, size = _DEGREES_OF_FREEDOM, target.size
    z = rng.standard_normal((count, size)) * np.sqrt(nu / rng.chisquare(nu, (count, 1)))
    points = peak.point + z @ peak.root.T

    def evaluate(point: Array) -> tuple[float, Array | None]:
        outputs = target.function(point)
        return (
            (float(outputs[0]), target.record(outputs, rng))
            if np.isfinite(outputs[0])
            else (-np.inf, None)
        )

    densities, records = zip(*each(evaluate, list(points), "Weighing draws", shown), strict=True)
    weights, k = smoothed_weights(
        np.array(densities) + (nu + size) / 2 * np.log1p((z**2).sum(axis=1) / nu)
    )
    picks = resample(weights, count, rng)
    statistics = {
        "lp": np.array(densities)[picks].reshape(chains, draws),
        "diverging": np.zeros((chains, draws), bool),
    }
    found = Chains(np.array([records[i] for i in picks]).reshape(chains, draws, -1), statistics)
    attrs = {
        "method": "laplace",
        "random_seed": seed,
        "pareto_k": k,
        "importance_ess": float(1 / np.sum(weights**2)),
    }
    attrs |= accuracy.solver_error(plan, points[picks]) | {"converged": int(k <= LARGEST_K)}
    idata = as_datatree(target, found, attrs)
    accuracy.review(plan, idata)
    if not k <= LARGEST_K:
        warnings.warn(
            f"The Laplace fit is unreliable: its Pareto k is {k:.2f}, above {LARGEST_K}. Use "
            "sample().",
            ApproximationWarning,
            stacklevel=3,
        )
    return idata
