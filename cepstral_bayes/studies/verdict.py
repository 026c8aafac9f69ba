"""Judging a consistency study.

Each limit is the theory's value, widened by an allowance for finite grids and by three Monte
Carlo standard errors, which come from resampling the replicates.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..spectra.roles import Kind
from .runner import Check, verdict_table

_RESAMPLES = 400


def consistency_verdict(results: xr.Dataset) -> pd.DataFrame:
    """Compare a study's results with the theory, and return the table of checks.

    N is the square root of the number of cells. The errors of the posterior means must shrink as N
    grows, and for the spectrum like 1 / N. On the largest grid, N times the posterior sd must be
    near its limit, and the posterior mean near the MLE. The 95% intervals must cover the truth.
    """
    mean, sd, lower, upper, mle, mcse = (
        results[n].values for n in ("mean", "sd", "lower", "upper", "mle", "mcse_mean")
    )
    truth = results["truth"].values
    limit = results["limit"].values
    size = results["N"].values
    kinds = results["kind"].values
    spectral = kinds != Kind.REGRESSION
    scale = kinds == Kind.SCALE
    shapes, replicates = mean.shape[:2]
    picks = np.random.default_rng(0).integers(replicates, size=(_RESAMPLES, shapes, replicates))

    def measured(values: np.ndarray, statistic: Callable[[Array], float]) -> tuple[float, float]:
        """A statistic of the replicates' means (shape, parameter), and three standard errors."""
        resampled = [
            statistic(values[np.arange(shapes)[:, None], pick].mean(axis=1)) for pick in picks
        ]
        return statistic(values.mean(axis=1)), 3 * float(np.std(resampled))

    def slope(chosen: np.ndarray) -> tuple[float, float]:
        # Errors are in units of the first size's sd, so that parameters weigh alike.
        squares = ((mean - truth) / sd[0].mean(axis=0))[..., chosen] ** 2
        return measured(
            squares, lambda m: np.polyfit(np.log(size), np.log(m.mean(axis=1)) / 2, 1)[0]
        )

    checks = {}
    for name, chosen in {"spectrum": spectral, "beta": ~spectral}.items():
        value, error = slope(chosen)
        most = min(-0.25, -error / 1.5)
        checks[f"{name}: error shrinks (slope of log RMSE on log N)"] = Check(value, -np.inf, most)
    value, error = slope(spectral)
    checks["spectrum: that slope is near -1"] = Check(value, -1.15 - error, -0.85 + error)
    for name, chosen in {"spectrum": spectral & ~scale, "scale (0,0)": scale}.items():
        if chosen.any():
            ratio, error = measured(
                (size[:, None, None] * sd / limit)[..., chosen], lambda m: m[-1].mean()
            )
            allowed = 3 / size[-1] + 0.02 + error
            target = limit[chosen].mean()
            limits = target * (1 - allowed), target * (1 + allowed)
            checks[f"{name}: N x sd on the largest grid"] = Check(ratio * target, *limits)
    inside = (lower <= truth) & (truth <= upper)
    # Intervals of one fit are not independent; never claim less error than if they were.
    value, error = measured(inside, np.mean)
    error = min(
        max(error, 3 * np.sqrt(0.95 * 0.05 / inside.size)),
        3 * np.sqrt(0.95 * 0.05 / (shapes * replicates)),
    )
    checks["95% intervals cover"] = Check(value, 0.94 - error, min(0.96 + error, 1.0))
    value, error = measured(((mean - mle) / sd) ** 2, lambda m: np.sqrt(m[-1].mean()))
    noise = np.sqrt(np.mean((mcse[-1] / sd[-1]) ** 2))
    most = np.hypot(8 / size[-1], noise) + min(error, 0.2)
    checks["mean less MLE on the largest grid, in sds"] = Check(value, 0.0, most)
    return verdict_table(checks, results["converged"].values)
