"""The posterior under other priors: by reweighting where that reaches, and otherwise by refits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..arrays import Array
from ..data.limits import MAX_DRAWS
from ..errors import ConvergenceWarning, InputError, warn
from ..execution import DaskClient, completed
from ..inference.fitting import require_known
from ..inference.results import element_labels, flat
from ..model import FieldModel, problem_of, sample
from ..model.own_priors import with_priors
from .interest import at_derived_draws, of_interest, varying, whole_field
from .reweighting import REFIT, own_reweighting, reweighting
from .sharp_priors import SharpPriors

# A user's function of a model and its fit, which returns further draws by name.
type Derived = Callable[[Any, xr.DataTree], Mapping[str, xr.DataArray]]


class _Result(NamedTuple):
    """The posterior means and sds under one set of priors, and how they were found."""

    moments: pd.DataFrame
    method: str
    pareto_k: float
    converged: bool
    doubts: Sequence[str] = ()  # about a mode that a refit may have missed


def _moments(draws: xr.Dataset, weights: Array | None = None) -> pd.DataFrame:
    values = flat(draws, draws.data_vars)
    mean = np.average(values, axis=0, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    return pd.DataFrame({"mean": mean, "sd": sd}, element_labels(draws))


def _converged(idata: xr.DataTree) -> bool:
    return bool(idata.attrs.get("converged", True))


class _Alternative(NamedTuple):
    """A model with other priors that must be refitted."""

    model: FieldModel | pm.Model
    sharp: SharpPriors | None  # None for a `FieldModel`, whose fit searches for other modes


@dataclass(frozen=True)
class _Refit:
    """The work of one refit, as an object that can be sent to another process."""

    derived: Derived | None
    var_name: str | None
    arguments: Mapping[str, Any]

    def __call__(self, alternative: _Alternative) -> _Result:
        model, sharp = alternative
        # The refits run side by side, so by default each keeps to one core.
        idata = sample(model, **{"progressbar": False, "cores": 1, **self.arguments})
        extra = self.derived and self.derived(model, idata)
        fewer = at_derived_draws(idata, extra)
        moments = _moments(of_interest(model, fewer, extra, MAX_DRAWS, self.var_name))
        doubts = sharp.doubts(idata["posterior"].to_dataset()) if sharp else []
        return _Result(moments, "refitted", np.nan, _converged(idata) and not doubts, doubts)


def _with_priors(model: FieldModel | pm.Model, priors: Mapping[str, Any]) -> FieldModel | pm.Model:
    return (
        model.with_priors(priors) if isinstance(model, FieldModel) else with_priors(model, priors)
    )


def prior_sweep(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    alternatives: Mapping[str, Mapping[str, Any]],
    *,
    var_name: str | None = None,
    derived: Derived | None = None,
    refit: bool = False,
    max_draws: int = 4000,
    workers: int | None = None,
    client: DaskClient | None = None,
    **sample_arguments: Any,
) -> xr.Dataset:
    """Posterior means and sds under other priors.

    Parameters
    ----------
    model, idata
        A `FieldModel`, with whatever was added to ``model.pymc``; or any PyMC model with a field.
    alternatives : dict
        By name, priors as `FieldModel.with_priors` takes them. For a PyMC model they go by the
        names of its free variables: each a `Prior`, a number that fixes it, or a PyMC ``.dist()``.
    var_name : str, optional
        The field whose `quantities` are reported, if a PyMC model has several.
    derived : callable, optional
        ``derived(model, idata)`` returns a dict of further draws, such as contrasts.
    refit : bool
        Refit for all. By default the draws are reweighted wherever that is as good: the other
        prior keeps within the fitted one's bounds, its tails open up no new region, and the
        weights leave a small Monte Carlo error.
    max_draws : int
        How many of `idata`'s draws to reweight. It does not thin a refit.
    workers, client
        Local processes, or a Dask client, for the refits.
    **sample_arguments
        For the refits.

    Returns
    -------
    Dataset
        ``mean``, ``sd`` and ``shift`` (in the fitted sds) over (prior, quantity); and for each
        prior its ``method`` ("fitted", "reweighted" or "refitted"), ``pareto_k`` and ``converged``.
    """
    if "fitted" in alternatives or not all(
        isinstance(priors, Mapping) for priors in alternatives.values()
    ):
        raise InputError(
            'alternatives is like {"tight": {"theta": cb.Prior(...)}}, with any name but "fitted".'
        )
    if not (derived is None or callable(derived)):
        raise InputError(
            "A refit has new draws, so here derived is a function: lambda model, idata: {...}."
        )
    field = whole_field(model, idata, var_name)
    require_known(sample_arguments)
    others = {name: _with_priors(model, priors) for name, priors in alternatives.items()}
    extra = derived and derived(model, idata)
    if (fewer := at_derived_draws(idata, extra)) is not idata:
        idata = fewer
        field = field.with_draws(fewer)
    interest = of_interest(model, idata, extra, max_draws, var_name)
    draws = field.draws.isel(draw=field.thinned(max_draws)[0])
    values = flat(interest, interest.data_vars)
    moving = varying(values)

    results = {"fitted": _Result(_moments(interest), "fitted", np.nan, _converged(idata))}
    waiting = {}
    jobs = []
    for name, other in others.items():
        changed = alternatives[name]
        sharp = None
        if not isinstance(model, FieldModel):
            sharp = SharpPriors(model, other, changed, field.draws, field.count)
        if refit:
            weights, k = REFIT
        elif isinstance(model, FieldModel):
            weights, k = reweighting(problem_of(model), problem_of(other), draws, values[:, moving])
        else:
            weights, k = own_reweighting(
                model, other, changed, draws, values[:, moving], field.count
            )
        if weights is None or (sharp and sharp.doubts(draws, weights)):
            waiting[name] = k
            jobs.append(_Alternative(other, sharp))
        else:
            results[name] = _Result(_moments(interest, weights), "reweighted", k, _converged(idata))
    work = _Refit(derived, var_name, {"random_seed": 0, **sample_arguments})
    progressbar = sample_arguments.get("progressbar", True)
    for position, result in completed(work, jobs, workers, client, "Refitting", progressbar):
        name = list(waiting)[position]
        results[name] = result._replace(pareto_k=waiting[name])
        if result.doubts:
            warn(
                f"The refit for {name!r} has not converged: its prior has a spike or several "
                f"modes, and the draws seem to miss a part. {' '.join(result.doubts[:3])} Give "
                "each component of the prior as an alternative of its own, or widen the spike.",
                ConvergenceWarning,
            )
    labels = results["fitted"].moments.index[moving]
    return _as_dataset({name: results[name] for name in ("fitted", *others)}, labels)


def _as_dataset(results: Mapping[str, _Result], labels: pd.Index) -> xr.Dataset:
    sweep = xr.Dataset(coords={"prior": list(results), "quantity": list(labels)})
    for moment in ("mean", "sd"):
        rows = [result.moments[moment].reindex(labels) for result in results.values()]
        sweep[moment] = ("prior", "quantity"), np.array(rows)
    fitted = sweep.isel(prior=0, drop=True)
    sweep["shift"] = (sweep["mean"] - fitted["mean"]) / fitted["sd"]
    for note in ("method", "pareto_k", "converged"):
        sweep[note] = "prior", [getattr(result, note) for result in results.values()]
    return sweep
