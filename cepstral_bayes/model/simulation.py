"""New parameters from the priors, and new responses from any parameters."""

import numpy as np
import pymc as pm
import xarray as xr

from ..solvers.algebra import Array
from ..spectra import Prior
from ..spectra.priors import add_variable
from .draws import SiteDraws
from .graph import add_beta, build_priors
from .problem import Problem


def prior_model(problem: Problem) -> pm.Model:
    """The parameters alone, without a field or a likelihood."""
    priors = build_priors(problem)
    with priors.model as model:
        add_beta(problem, priors)
        if problem.has_alpha and isinstance(problem.alpha, Prior):
            add_variable("alpha", problem.alpha, ())
    return model


def prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> xr.DataTree:
    """A DataTree with a "prior" group of one chain."""
    model = prior_model(problem)
    variables = [*model.free_RVs, model["beta"]]
    values = pm.draw(variables, max(count, 2), random_seed=rng, mode="FAST_COMPILE")
    draws = xr.Dataset(coords={dim: list(labels) for dim, labels in model.coords.items()})
    for variable, value in zip(variables, values, strict=True):
        draws[variable.name] = (
            ("chain", "draw", *model.named_vars_to_dims.get(variable.name, ())),
            value[None, :count],
        )
    return xr.DataTree.from_dict({"prior": draws})


def replicate(view: SiteDraws, i: int, rng: np.random.Generator) -> Array:
    """A new response under draw `i`, with a new field and the data's gaps."""
    site, trend = view.site, np.where(view.site.observed, view.trend(i), np.nan)
    if view.plan.solver != "latent":
        return trend + view.covariance(i).solver.draw(rng, 1)[0]
    field = view.latent(i, rng)[0][: site.shape[0], : site.shape[1]]
    return view.draws.problem.family.draw(rng, trend + field, site.trials, view.draws.alpha[i])
