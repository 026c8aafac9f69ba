"""How much the posterior owes to the priors: power-scaling, and sweeps over other priors."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace, vectorize_graph

from ..errors import InputError
from ..execution import completed
from ..model import FieldModel
from ..model.draws import Draws, element_labels, flat
from ..model.importance import LARGEST_K, smoothed_weights
from ..model.problem import Problem
from ..model.results import parameter_names
from ..model.simulation import prior_draws, prior_model
from ..model.target import JOINT_LOG_LIKELIHOOD
from ..progress import each
from ..solvers.algebra import Array
from ..spectra import Cepstral
from ..spectra.integrals import values_of
from .readable import quantities

_LEAST_ESS = 100


def _log_priors(problem: Problem, draws: xr.Dataset) -> dict[str, Array]:
    """Each free parameter's log prior given the others, element by element: (chain, draw, ...)."""
    model = prior_model(problem)
    stand_ins = {rv: rv.type() for rv in model.free_RVs}
    terms = graph_replace(
        [pm.logp(rv, stand_ins[rv]) for rv in model.free_RVs], stand_ins, strict=False
    )
    given = {value: pt.constant(draws[rv.name].values) for rv, value in stand_ins.items()}
    return dict(
        zip(
            (rv.name for rv in model.free_RVs),
            values_of(vectorize_graph(terms, given)),
            strict=True,
        )
    )


def _top_level(problem: Problem, log_priors: dict[str, Array]) -> dict[str, Array]:
    """Only the priors that depend on no other parameter: the rest are part of the model."""
    kept = {name: v for name, v in log_priors.items() if name not in problem.design.effects}
    for name, (owner, own) in problem.spectrum._named().items():
        if (
            isinstance(owner, Cepstral)
            and own == "theta"
            and name in kept
            and owner._own["prior_scale"].free
        ):
            kept[name] = kept[name][..., :1]
    return {
        name: values.reshape(*values.shape[:2], -1).sum(axis=2) for name, values in kept.items()
    }


def _joint_log_likelihood(draws: Draws, idata: xr.DataTree) -> Array:
    if "sample_stats" in idata.children and JOINT_LOG_LIKELIHOOD in idata["sample_stats"]:
        return idata["sample_stats"][JOINT_LOG_LIKELIHOOD].transpose("chain", "draw").values
    if draws.plan.solver == "torus":
        return np.full((draws.chains, draws.length), np.nan)
    target = draws.plan.target
    arrays = {rv.name: draws.dataset[rv.name].values for rv in target.sampled}

    def one(i: int) -> float:
        point = target.point(
            {name: values[divmod(i, draws.length)] for name, values in arrays.items()}
        )
        return target.joint_log_likelihood(target.function(point), draws.coefficients[i])

    return np.reshape(
        list(each(one, range(len(draws)), "Evaluating the likelihood")),
        (draws.chains, draws.length),
    )


def _of_interest(
    model: FieldModel, idata: xr.DataTree, derived: Mapping[str, xr.DataArray] | None, most: int
) -> xr.Dataset:
    """Thinned draws of the parameters, the readable quantities and the user's own."""
    found = quantities(model, idata, max_draws=most, progressbar=False)
    names = parameter_names(idata, model._problem.design.effects)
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
    model: FieldModel,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    max_draws: int = 2000,
) -> xr.DataTree:
    """A DataTree for ArviZ's `psense` functions, with the joint log-likelihood and the log prior.

    Its posterior holds the parameters, `quantities`, and any `derived` draws.
    """
    draws = Draws(model._plan, idata)
    posterior = _of_interest(model, idata, derived, max_draws)
    sample = {name: draws.dataset[name].values for name in ("chain", "draw")}
    groups = {
        "log_prior": _top_level(draws.problem, _log_priors(draws.problem, draws.dataset)),
        "log_likelihood": {"joint": _joint_log_likelihood(draws, idata)},
    }
    labelled = {
        g: xr.Dataset({n: (tuple(sample), v) for n, v in terms.items()}, sample).sel(
            draw=posterior["draw"]
        )
        for g, terms in groups.items()
    }
    return xr.DataTree.from_dict({"posterior": posterior, **labelled})


def power_scale(
    model: FieldModel,
    idata: xr.DataTree,
    derived: Mapping[str, xr.DataArray] | None = None,
    *,
    max_draws: int = 2000,
) -> pd.DataFrame:
    """ArviZ's power-scaling diagnosis, for parameters, `quantities` and any `derived` draws.

    A large gappy grid has no joint likelihood in closed form, so only its priors are scaled.
    """
    data = sensitivity_data(model, idata, derived, max_draws=max_draws)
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


def _log_ratios(model: FieldModel, other: FieldModel, draws: xr.Dataset) -> Array | None:
    """The other prior over the model's at each draw; None if no weights could stand for it."""
    base, changed = model._problem, other._problem
    names = [
        [
            (rv.name, rv.type.shape)
            for rv in prior_model(p).free_RVs
            if not rv.name.startswith("beta_")
        ]
        for p in (base, changed)
    ]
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
            for v in _log_priors(problem, at).values()
        )  # type: ignore[return-value]

    if not np.isfinite(
        total(base, prior_draws(changed, 200, np.random.default_rng(0))["prior"].to_dataset())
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
    draws = Draws(model._plan, idata).dataset
    interest = _of_interest(model, idata, derived and derived(model, idata), max_draws)
    tables = {"fitted": _moments(interest)}
    notes = {"fitted": ["fitted", np.nan, bool(idata.attrs.get("converged", True))]}
    waiting = {}
    for name, priors in alternatives.items():
        other = model.with_priors(priors)
        ratios = None if refit else _log_ratios(model, other, draws.sel(draw=interest["draw"]))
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
    return found.assign(
        {
            key: ("prior", [note[i] for note in notes.values()])
            for i, key in enumerate(("method", "pareto_k", "converged"))
        }
    )
