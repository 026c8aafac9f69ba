"""How much the posterior owes to the priors, by power-scaling."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from ..arrays import Array
from ..inference.results import element_labels, flat
from ..inference.targets.target import JOINT_LOG_LIKELIHOOD
from ..model import FieldModel
from ..posterior.fitted import FittedField
from ..posterior.graphs import by_draw, log_likelihood, log_priors
from ..progress import each
from ..spectra.roles import Role
from .interest import at_derived_draws, of_interest, varying, whole_field

# ArviZ's defaults: the powers on either side of 1, and the least sensitivity to report.
_POWERS = (0.99, 1.01)
_THRESHOLD = 0.05
_DRAWS_TO_FIND_PARENTS = 8


def _top_level_priors(field: FittedField, draws: xr.Dataset) -> dict[str, Array]:
    """The log priors (chain, draw) that depend on no other parameter.

    Only these are scaled. The other priors count as part of the model.
    """
    spread = np.linspace(0, draws.sizes["draw"] - 1, _DRAWS_TO_FIND_PARENTS).astype(int)
    model = field.prior_model
    few = draws.isel(draw=spread)
    # Each draw is given its neighbour's parents. A prior that has none keeps its value exactly.
    plain, moved = (log_priors(model, few, parents) for parents in (few, few.roll(draw=1)))
    top = {name: (plain[name] == moved[name]).all(axis=(0, 1)) for name in plain}
    return {
        name: np.where(top[name], values, 0.0).reshape(*values.shape[:2], -1).sum(axis=2)
        for name, values in log_priors(model, draws).items()
        if top[name].any() and name not in field.effects and field.roles.get(name) is not Role.NOISE
    }


def _joint_log_likelihood(field: FittedField, idata: xr.DataTree, chosen: np.ndarray) -> Array:
    """The log-likelihood of the chosen draws: as recorded, or computed, or NaN if there is none."""
    if "sample_stats" in idata.children and JOINT_LOG_LIKELIHOOD in idata["sample_stats"]:
        recorded = idata["sample_stats"][JOINT_LOG_LIKELIHOOD].transpose("chain", "draw")
        return recorded.values.ravel()[chosen]
    if (model := field.likelihood_model) is None:
        return np.full(chosen.shape, np.nan)
    function = by_draw(model, field.draws, log_likelihood(model))
    values = each(function, chosen.ravel().tolist(), "Evaluating the likelihood")
    return np.reshape(list(values), chosen.shape)


def sensitivity_data(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    var_name: str | None = None,
    max_draws: int = 2000,
) -> xr.DataTree:
    """A DataTree for ArviZ's `psense` functions, with the joint log-likelihood and the log prior.

    Its posterior holds the parameters, `quantities`, and any `derived` draws.
    """
    field = whole_field(model, idata, var_name)
    if (fewer := at_derived_draws(idata, derived)) is not idata:
        idata = fewer
        field = field.with_draws(fewer)
    interest = of_interest(model, idata, derived, max_draws, var_name)
    chosen = field.thinned(max_draws)
    posterior = interest[[name for name in interest if varying(flat(interest, [name])).any()]]
    sample = {name: interest[name].values for name in ("chain", "draw")}
    groups = {
        "log_prior": _top_level_priors(field, field.draws.isel(draw=chosen[0])),
        "log_likelihood": {"joint": _joint_log_likelihood(field, idata, chosen)},
    }
    labelled = {
        group: xr.Dataset({name: (tuple(sample), v) for name, v in terms.items()}, sample)
        for group, terms in groups.items()
    }
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(sample), **labelled})


def power_scale(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    var_name: str | None = None,
    max_draws: int = 2000,
) -> pd.DataFrame:
    """ArviZ's power-scaling diagnosis, for parameters, `quantities` and any `derived` draws.

    A large gappy grid has no joint likelihood in closed form, so only its priors are scaled. No
    power changes a flat or a uniform prior: to try other bounds, use `prior_sweep`.
    """
    data = sensitivity_data(model, idata, derived, var_name=var_name, max_draws=max_draws)
    posterior = data["posterior"].to_dataset()
    values = flat(posterior, posterior.data_vars)
    moving = varying(values)
    table = pd.DataFrame(index=pd.Index(element_labels(posterior))[moving])
    for part in ("prior", "likelihood"):
        terms = data[f"log_{part}"].to_dataset()
        table[part] = _sensitivities(values[:, moving], flat(terms, terms.data_vars).sum(axis=1))
    table["diagnosis"] = list(map(_diagnosis, table["prior"], table["likelihood"]))
    return table.round(3)


def _sensitivities(values: Array, log_density: Array) -> Array:
    """How fast the distribution of each column of `values` moves with the power of a density.

    Raising a density p to the power a gives the draws weights proportional to p^(a - 1).
    """
    from arviz_stats.base import array_stats

    if not np.isfinite(log_density).all():
        return np.full(values.shape[1], np.nan)
    if np.ptp(log_density) == 0:
        return np.zeros(values.shape[1])
    # So near a power of 1 the weights are even. Smoothing would add nothing, and fails on ties.
    lower, upper = (special.softmax((power - 1) * log_density)[None] for power in _POWERS)
    return np.array(
        [array_stats.power_scale_sense(column[None], lower, upper, *_POWERS) for column in values.T]
    )


def _diagnosis(prior: float, likelihood: float) -> str:
    if prior < _THRESHOLD:
        return "✓"
    if np.isnan(prior):
        return "not measured: some draws lie outside the priors"
    if np.isnan(likelihood):
        return "sensitive to the prior"
    if likelihood >= _THRESHOLD:
        return "potential prior-data conflict"
    return "potential strong prior / weak likelihood"
