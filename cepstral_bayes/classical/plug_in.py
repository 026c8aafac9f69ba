"""A point estimate laid out as a posterior, so that it can be saved, checked and predicted from."""

import numpy as np
import xarray as xr

from ..inference.results import stamp
from ..posterior.trials.effects import matrix_root
from .fit import Fit


def plug_in_draws(fit: Fit, count: int, seed: int) -> xr.DataTree:
    """Make `count` draws in which the covariance parameters stay at their estimates.

    The coefficients are drawn from a normal about their estimates, with their errors' covariance.
    """
    problem = fit._criterion.problem
    (solution, covariance) = fit._solution
    rng = np.random.default_rng(seed)
    regression = problem.regression
    sds = np.sqrt(np.diag(covariance))
    # At a boundary the errors' covariance is singular to working precision.
    root = sds[:, None] * matrix_root(covariance / np.outer(sds, sds))
    deviations = solution + rng.standard_normal((count, len(sds))) @ root.T
    draws = fit.parameters.expand_dims(chain=[0], draw=np.arange(count)).copy(deep=True)
    values = {
        "beta": regression.uncentre(regression.means + deviations[:, : len(regression.terms)])
    }
    for group, places, between in zip(
        regression.groups, regression.places, fit._prior.covariances, strict=True
    ):
        between = between + 1e-10 * np.diag(np.diag(between))  # an estimate may be singular
        values[group.term.effect] = [
            group.completed(d[places.ravel()], between, rng)[-1] for d in deviations
        ]
    for name, drawn in values.items():
        draws[name] = draws[name].copy(data=np.reshape(drawn, draws[name].shape))
    idata = xr.DataTree.from_dict({"posterior": draws})
    stamp(
        problem, idata, {"method": fit.method, "random_seed": seed, "converged": int(fit.converged)}
    )
    return idata
