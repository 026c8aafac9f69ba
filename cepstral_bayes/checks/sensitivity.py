"""How much the posterior owes to the priors: power-scaling, and sweeps over other priors."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..execution import completed
from ..inference.graph import prior_model
from ..inference.results import element_labels, flat, parameter_names
from ..inference.target import JOINT_LOG_LIKELIHOOD
from ..model import FieldModel, describe, problem_of
from ..posterior.fitted import FittedField
from ..posterior.graphs import by_draw, log_likelihood, log_priors, prior_draws
from ..problem.problem import Problem
from ..progress import each
from ..sampling.importance import LARGEST_K, smoothed_weights
from ..solvers.algebra import Array
from .readable import quantities

_LEAST_ESS = 100


def _top_level_priors(field: FittedField, draws: xr.Dataset) -> dict[str, Array]:
    """The log priors that depend on no other parameter: the rest are part of the model."""
    model, few = field.prior_model, draws.isel(chain=[0], draw=[0, draws.sizes["draw"] // 2, -1])
    plain, moved = (log_priors(model, few, parents) for parents in (few, few.roll(draw=1)))
    top = {name: (plain[name] == moved[name]).all(axis=(0, 1)) for name in plain}
    return {
        name: np.where(top[name], values, 0.0).reshape(*values.shape[:2], -1).sum(axis=2)
        for name, values in log_priors(model, draws).items()
        if top[name].any() and name not in field.effects and not name.endswith("_white")
    }


def _joint_log_likelihood(field: FittedField, idata: xr.DataTree, chosen: np.ndarray) -> Array:
    if "sample_stats" in idata.children and JOINT_LOG_LIKELIHOOD in idata["sample_stats"]:
        recorded = idata["sample_stats"][JOINT_LOG_LIKELIHOOD].transpose("chain", "draw")
        return recorded.values.ravel()[chosen]
    if (model := field.likelihood_model) is None:
        return np.full(chosen.shape, np.nan)
    function = by_draw(model, field.draws, [log_likelihood(model)])
    found = each(function, chosen.ravel().tolist(), "Evaluating the likelihood")
    return np.reshape(list(found), chosen.shape)


def _of_interest(
    model: Any,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None,
    most: int,
    var_name: str | None = None,
) -> xr.Dataset:
    """Thinned draws of the parameters, the readable quantities and the user's own."""
    found = quantities(model, idata, var_name=var_name, max_draws=most, progressbar=False)
    field = describe(model, var_name)
    shape = field.grids[0].shape
    maps = [name for name, v in idata["posterior"].items() if v.shape[2:][-2:] == shape]
    names = parameter_names(idata, [*field.effects, *maps])
    for name, values in {
        **{name: idata["posterior"][name] for name in names},
        **(derived or {}),
    }.items():
        if not (isinstance(values, xr.DataArray) and {"chain", "draw"} <= set(values.dims)):
            raise InputError(
                f"derived[{name!r}] must be a DataArray over chain and draw, such as "
                "model.contrast() gives."
            )
        found[name] = values.sel(draw=found["draw"]).transpose("chain", "draw", ...)
    varies = [
        name
        for name, values in found.items()
        # A constant's sd is rounding error, not zero.
        if values.size and (values.std(("chain", "draw")) > 1e-11 * abs(values[0, 0])).all()
    ]
    return found[sorted(varies, key=lambda name: name not in names)]


def sensitivity_data(
    model: Any,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    var_name: str | None = None,
    max_draws: int = 2000,
) -> xr.DataTree:
    """A DataTree for ArviZ's `psense` functions, with the joint log-likelihood and the log prior.

    Its posterior holds the parameters, `quantities`, and any `derived` draws.
    """
    field = describe(model, var_name).given(idata)
    posterior, chosen = (
        _of_interest(model, idata, derived, max_draws, var_name),
        field.thinned(max_draws),
    )
    sample = {name: posterior[name].values for name in ("chain", "draw")}
    groups = {
        "log_prior": _top_level_priors(field, field.draws.isel(draw=chosen[0])),
        "log_likelihood": {"joint": _joint_log_likelihood(field, idata, chosen)},
    }
    labelled = {
        group: xr.Dataset({name: (tuple(sample), v) for name, v in terms.items()}, sample)
        for group, terms in groups.items()
    }
    return xr.DataTree.from_dict({"posterior": posterior, **labelled})


def power_scale(
    model: Any,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    var_name: str | None = None,
    max_draws: int = 2000,
) -> pd.DataFrame:
    """ArviZ's power-scaling diagnosis, for parameters, `quantities` and any `derived` draws.

    A large gappy grid has no joint likelihood in closed form, so only its priors are scaled.
    """
    data = sensitivity_data(model, idata, derived, var_name=var_name, max_draws=max_draws)
    if data["log_likelihood"]["joint"].notnull().all():
        return _summary(data)
    data["log_likelihood"] = data["log_prior"].to_dataset()
    table = _summary(data).assign(likelihood=np.nan)
    return table.assign(
        diagnosis=table["diagnosis"].where(table["prior"] < 0.05, "sensitive to the prior")
    )


def _summary(data: xr.DataTree) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # inside ArviZ
        return az.psense_summary(data)


def _log_ratios(base: Problem, changed: Problem, draws: xr.Dataset) -> Array | None:
    """The other prior over the model's at each draw; None if no weights could stand for it."""
    free = [prior_model(problem).free_RVs for problem in (base, changed)]
    names = [[(v.name, v.type.shape) for v in rvs if v.name[:5] != "beta_"] for rvs in free]
    if names[0] != names[1] or base.fixed_values != changed.fixed_values:
        return None
    if not base.family.gaussian and base.regression.floating != changed.regression.floating:
        return None

    def total(problem: Problem, at: xr.Dataset, own: bool = False) -> Array:
        centred = problem.regression.centre(at["beta"].values)
        if own and not base.family.gaussian:
            # The intercept that was sampled includes the latent field's mean.
            centred = (
                centred
                + base.regression.intercept * base.regression.floating * _level(base, at)[..., None]
            )
        terms = problem.regression.free_values(centred)
        at = at.drop_vars(list(terms), errors="ignore").assign(
            {n: (("chain", "draw", "_normal")[: v.ndim], v) for n, v in terms.items()}
        )
        return sum(
            v.reshape(at.sizes["chain"] * at.sizes["draw"], -1).sum(axis=1)
            for v in log_priors(prior_model(problem), at).values()
        )  # type: ignore[return-value]

    if not np.isfinite(
        total(
            base,
            prior_draws(prior_model(changed), 200, np.random.default_rng(0))["prior"].to_dataset(),
        )
    ).all():
        return None  # the other prior reaches where the model's does not
    return total(changed, draws, True) - total(base, draws, True)


def _level(problem: Problem, draws: xr.Dataset) -> Array:
    regression = problem.regression
    if not regression.floating:
        return np.zeros(draws["beta"].shape[:2])
    place = regression.terms.index("Intercept")
    sampled = draws["beta_centred"].values[..., place - sum(i < place for i in regression.others)]
    return sampled - regression.centre(draws["beta"].values)[..., place]


def _moments(draws: xr.Dataset, weights: Any = None) -> pd.DataFrame:
    labels = element_labels(draws)
    values = flat(draws, draws.data_vars)
    mean = np.average(values, axis=0, weights=weights)
    return pd.DataFrame(
        {"mean": mean, "sd": np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))},
        labels,
    )


@dataclass(frozen=True)
class _Refit:
    derived: Any
    most: int
    arguments: Mapping[str, Any]

    def __call__(self, model: FieldModel) -> tuple[pd.DataFrame, bool]:
        idata = model.sample(**{"progressbar": False, **self.arguments, "cores": 1})
        extra = self.derived and self.derived(model, idata)
        return _moments(_of_interest(model, idata, extra, self.most)), bool(
            idata.attrs.get("converged", True)
        )


def prior_sweep(
    model: FieldModel,
    idata: xr.DataTree,
    alternatives: Mapping[str, Mapping[str, Any]],
    *,
    derived: Any = None,
    refit: bool = False,
    max_draws: int = 4000,
    workers: int | None = None,
    client: Any = None,
    **sample_arguments: Any,
) -> xr.Dataset:
    """Posterior means and sds under other priors.

    Parameters
    ----------
    model, idata
    alternatives : dict
        By name, priors as `FieldModel.with_priors` takes them.
    derived : callable, optional
        ``derived(model, idata)`` returns a dict of further draws, such as contrasts.
    refit : bool
        Refit for all. By default the draws are reweighted wherever Pareto k is at most 0.7 and
        100 effective draws remain.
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
    problem, draws = problem_of(model, "prior_sweep"), describe(model).given(idata).draws
    interest = _of_interest(model, idata, derived and derived(model, idata), max_draws)
    tables = {"fitted": _moments(interest)}
    notes = {"fitted": ["fitted", np.nan, bool(idata.attrs.get("converged", True))]}
    waiting = {}
    for name, priors in alternatives.items():
        other = model.with_priors(priors)
        thinned = draws.sel(draw=interest["draw"])
        ratios = None if refit else _log_ratios(problem, problem_of(other), thinned)
        weights, k = (np.zeros(1), np.nan) if ratios is None else smoothed_weights(ratios)
        notes[name] = ["reweighted", k, notes["fitted"][2]]
        if k <= LARGEST_K and 1 / np.sum(weights**2) >= _LEAST_ESS:
            tables[name] = _moments(interest, weights)
        else:
            waiting[name] = other
    work = _Refit(derived, max_draws, {"random_seed": 0, **sample_arguments})
    for position, (table, converged) in completed(
        work,
        list(waiting.values()),
        workers,
        client,
        "Refitting",
        sample_arguments.get("progressbar", True),
    ):
        name = list(waiting)[position]
        tables[name], notes[name] = table, ["refitted", notes[name][1], converged]
    labels = tables["fitted"].index
    values = np.array([tables[name].reindex(labels) for name in notes])
    found = xr.Dataset(
        {key: (("prior", "quantity"), values[..., i]) for i, key in enumerate(("mean", "sd"))},
        {"prior": list(notes), "quantity": list(labels)},
    )
    fitted = found.isel(prior=0, drop=True)
    found["shift"] = (found["mean"] - fitted["mean"]) / fitted["sd"]
    columns = zip(("method", "pareto_k", "converged"), *notes.values(), strict=True)
    return found.assign({key: ("prior", values) for key, *values in columns})
