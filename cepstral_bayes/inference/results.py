"""Draws as an ArviZ DataTree, and what is wrong with them."""

import json
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from importlib.metadata import version
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import ConvergenceWarning, warn
from ..problem.problem import Problem

LARGEST_RHAT = 1.01
LEAST_ESS_PER_CHAIN = 100
MOST_DIVERGENT = 0.001
# Attributes of a posterior. The last two are JSON lists: the variables that only serve the
# sampler, and the potentials and observed variables that a user added to the model.
DESIGN_FINGERPRINT = "design_fingerprint"
AUXILIARY = "auxiliary_variables"
ADDED_EVIDENCE = "added_evidence"
LIBRARIES = ("cepstral-bayes", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "scipy")


def stamp(problem: Problem, tree: xr.DataTree, attrs: Mapping[str, Any]) -> None:
    """Add the data to a result, and say how it was made."""
    observed = {}
    for site in problem.sites:
        coords = {
            problem.label("row", site): site.grid.rows,
            problem.label("col", site): site.grid.cols,
        }
        observed[problem.observed_name(site)] = xr.DataArray(site.response, coords, list(coords))
    if problem.raster is None:
        others = tree["observed_data"].to_dataset() if "observed_data" in tree else xr.Dataset()
        kept = {name: values for name, values in others.items() if name not in observed}
        tree["observed_data"] = xr.Dataset(observed | kept)
    record_how(tree, {**attrs, "model_fingerprint": problem.fingerprint})
    record_design(problem, tree)


def record_how(tree: xr.DataTree, attrs: Mapping[str, Any]) -> None:
    for holder in (tree, tree["posterior"]):
        holder.attrs.update(attrs)
    tree.attrs["versions"] = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)


def record_design(problem: Problem, tree: xr.DataTree) -> None:
    """Say which covariates the draws belong to, and which of them only serve the sampler."""
    tree["posterior"].attrs[DESIGN_FINGERPRINT] = problem.design_fingerprint
    record_auxiliary(tree, problem.roles)


def record_auxiliary(tree: xr.DataTree, names: Collection[str]) -> None:
    posterior = tree["posterior"]
    auxiliary = {*names, *json.loads(posterior.attrs.get(AUXILIARY, "[]"))}
    posterior.attrs[AUXILIARY] = json.dumps(sorted(auxiliary.intersection(posterior.data_vars)))


def record_evidence(tree: xr.DataTree, names: Sequence[str]) -> None:
    tree["posterior"].attrs[ADDED_EVIDENCE] = json.dumps(list(names))


def recorded_evidence(tree: xr.DataTree) -> list[str] | None:
    """What had been added to the model when it was sampled; None if the draws do not say."""
    text = tree["posterior"].attrs.get(ADDED_EVIDENCE)
    return None if text is None else json.loads(text)


def flat(draws: xr.Dataset, names: Iterable[Hashable]) -> Array:
    """Variables side by side, a row for each draw."""
    count = draws.sizes["chain"] * draws.sizes["draw"]
    columns = [draws[name].values.reshape(count, draws[name].size // count) for name in names]
    return np.concatenate([np.zeros((count, 0)), *columns], axis=1)


def element_labels(draws: xr.Dataset) -> list[str]:
    """The names of `flat`'s columns, as ArviZ writes them."""
    labels = []
    for name, values in draws.items():
        inside = product(*(map(str, values[dim].values) for dim in values.dims[2:]))
        labels += [f"{name}[{', '.join(parts)}]" if parts else str(name) for parts in inside]
    return labels


def elements_of(labels: Iterable[str], variables: Collection[str]) -> np.ndarray:
    """Which of some `element_labels` are those of these variables."""
    openings = tuple(f"{name}[" for name in variables)
    return np.array([label in variables or label.startswith(openings) for label in labels], bool)


def parameter_names(idata: xr.DataTree, without: Sequence[str] = ()) -> list[str]:
    """The posterior's variables, less `without` and those that only serve the sampler."""
    names = map(str, idata["posterior"].data_vars)
    hidden = {*without, *json.loads(idata["posterior"].attrs.get(AUXILIARY, "[]"))}
    return [name for name in names if name not in hidden]


class Diagnosis(NamedTuple):
    r_hat: float  # the largest over the parameters
    ess_bulk: float  # the smallest over the parameters
    divergences: int
    faults: list[str]


def diagnose(idata: xr.DataTree) -> Diagnosis:
    from arviz_stats.base import array_stats

    posterior = idata["posterior"].dataset
    chains = posterior.sizes["chain"]
    draws = posterior.sizes["draw"]
    divergences = 0
    faults = []
    if "sample_stats" in idata.children and "diverging" in idata["sample_stats"]:
        divergences = int(idata["sample_stats"]["diverging"].sum())
    if divergences >= MOST_DIVERGENT * chains * draws:
        faults.append(
            f"{divergences} of {chains * draws} draws diverged, so the posterior may be "
            "biased: pass target_accept=0.95, or simplify the spectrum"
        )
    columns = {
        name: posterior[name].values.reshape(chains, draws, -1) for name in parameter_names(idata)
    }
    names = np.repeat(list(columns), [values.shape[2] for values in columns.values()])
    values = np.concatenate(list(columns.values()), axis=2)
    moving = np.ptp(values, axis=(0, 1)) > 0
    if draws < 4 or not moving.any():
        faults.append("there are too few distinct draws to judge convergence: take more")
        return Diagnosis(np.nan, np.nan, divergences, faults)
    names = names[moving]
    values = values[..., moving]
    ess = array_stats.ess(values, chain_axis=0, draw_axis=1, method="bulk")
    # A lone chain is judged by its halves.
    halves = values if chains > 1 else values[:, : draws // 2 * 2].reshape(2, draws // 2, -1)
    r_hat = array_stats.rhat(halves, chain_axis=0, draw_axis=1)
    if not np.max(r_hat) < LARGEST_RHAT:
        faults.append(
            f"R-hat is {np.max(r_hat):.3f} for {names[np.argmax(r_hat)]} (it should be below "
            f"{LARGEST_RHAT}), so the chains disagree: take more draws"
        )
    if not np.min(ess) >= LEAST_ESS_PER_CHAIN * chains:
        faults.append(
            f"the bulk ESS is {np.min(ess):.0f} for {names[np.argmin(ess)]} (it should be "
            f"{LEAST_ESS_PER_CHAIN * chains} or more), so summaries are imprecise: take more draws"
        )
    return Diagnosis(float(np.max(r_hat)), float(np.min(ess)), divergences, faults)


def warn_unless_converged(idata: xr.DataTree) -> None:
    faults = diagnose(idata).faults
    idata.attrs["converged"] = int(not faults)
    if faults:
        warn(f"The sampler has not converged: {'; '.join(faults)}.", ConvergenceWarning)
