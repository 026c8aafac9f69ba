"""Sampling a problem: the choice of sampler, and the measurement of any approximation."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..data.limits import MAX_DRAWS, require_memory
from ..errors import ConvergenceWarning, InputError, require_count
from ..progress import Bar, available_cores, blas_threads, waiting
from ..solvers.algebra import Array
from . import accuracy, gibbs, surrogate_nuts
from .nuts import Chains, Settings, run_nuts
from .pilots import Pilots, latent_coordinates
from .plan import LARGEST_ERROR, Plan
from .problem import Problem
from .results import as_datatree, finish, warn_unless_converged
from .target import Target
from .warp import Affine

_TUNE = {"latent": 400, "torus": 20}
_DIRECT = {
    *("tune", "chains", "cores", "random_seed", "progressbar", "quiet", "blas_cores"),
    *("target_accept", "max_treedepth", "compute_convergence_checks"),
}


def seeded(random_seed: Any) -> tuple[np.random.Generator, int]:
    """A generator, and a plain integer that makes it again."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    if not (isinstance(random_seed, int | np.integer) and 0 <= random_seed < 2**63):
        try:
            random_seed = np.random.default_rng(random_seed).integers(2**62)
        except (TypeError, ValueError):
            raise InputError(
                f"random_seed must be a whole number from 0, or a generator; got {random_seed!r}."
            ) from None
    return np.random.default_rng(random_seed), int(random_seed)


def runs_directly(plan: Plan, arguments: Mapping[str, Any]) -> bool:
    """Whether the arguments ask for nothing that only `pm.sample` offers."""
    given = {name: value for name, value in arguments.items() if value is not None}
    return set(given) - _DIRECT <= (
        {"nuts_sampler"} if given.get("nuts_sampler") == "nutpie" else set()
    )


def require_room(problem: Problem, draws: int, chains: int, tune: int = 0) -> None:
    """Refuse at once more draws than could be kept."""
    require_count("draws", draws, 0)
    require_count("tune", tune, 0)
    require_count("chains", chains, 1, 1000)
    require_count("The number of draws in all chains", chains * (draws + tune), 0, MAX_DRAWS)
    latent = 0 if problem.family.gaussian else 2 * sum(s.response.size for s in problem.sites)
    each = (
        60
        + latent
        + 2 * problem.design.width
        + 2 * sum(map(math.prod, problem.free_shapes.values()))
    )
    require_memory(24.0 * chains * draws * each, f"{chains * draws:,} draws", "Ask for fewer.")


def _settings(draws: int, given: Mapping[str, Any]) -> Settings:
    chains = given.get("chains", 4)
    settings = Settings(
        draws,
        given.get("tune", 100),
        chains,
        given.get("cores", min(available_cores(), 4)),
        given.get("target_accept"),
        given.get("max_treedepth", 10),
    )
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1, "max_treedepth": 1}.items():
        require_count(name, getattr(settings, name), least)
    if settings.target_accept is not None and not 0 < settings.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1; got {settings.target_accept!r}.")
    return replace(settings, cores=min(settings.cores, chains))


def sample(
    plan: Plan, draws: int, surrogate: bool | None, arguments: Mapping[str, Any]
) -> tuple[Plan, xr.DataTree]:
    """The posterior, and the plan to keep: a window that proves too small is enlarged."""
    given = {name: value for name, value in arguments.items() if value is not None}
    shown = given.get("progressbar", True) and not given.get("quiet")
    rng, seed = seeded(given.get("random_seed"))
    settings, blas = _settings(draws, given), given.get("blas_cores")
    require_room(plan.problem, draws, settings.chains, settings.tune)
    if surrogate and (need := plan.why_no_surrogate()):
        raise InputError(f"surrogate=True needs {need}. Leave it out.")
    began, error, notes = time.perf_counter(), np.inf, {}
    with blas_threads(max(1, blas // settings.cores) if isinstance(blas, int) else 1):
        while True:
            with waiting("Choosing a solver", shown):
                work = settings.chains * (settings.draws + settings.tune)
                attempt = surrogate or (surrogate is None and plan.surrogate_pays(work))
            if attempt:
                if found := surrogate_nuts.run(plan, settings, rng, shown):
                    (target, chains, attrs), used = found, plan.exact
                    break
                surrogate, notes = False, {"surrogate": "tried, and not accurate enough"}
            with waiting("Choosing a solver", shown):
                tune = given.get("tune", _TUNE.get(plan.solver, settings.tune))
            target, chains, attrs = _by_gradients(plan, replace(settings, tune=tune), rng, shown)
            used, failed = plan, plan.solver == "window" and attrs["solver_error"] > LARGEST_ERROR
            if chains.interrupted or not failed:
                break
            if (larger := plan.enlarged(helped=attrs["solver_error"] < error / 2)) is None:
                break
            plan, error = larger, attrs["solver_error"]
    attrs = {"tuning_steps": settings.tune, **attrs, **notes, "random_seed": seed}
    attrs |= {"sampling_time": time.perf_counter() - began, "interrupted": int(chains.interrupted)}
    idata = as_datatree(target, chains, attrs)
    accuracy.review(used, idata)
    if chains.interrupted:
        kept = chains.records.shape
        warnings.warn(
            f"Sampling was interrupted: keeping {kept[1]} draws in each of {kept[0]} chains.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if given.get("compute_convergence_checks", True):
        warn_unless_converged(idata)
    return plan, idata


def _by_gradients(
    plan: Plan, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Target, Chains, dict[str, Any]]:
    """Sample with the gradients of the plan's own solver."""
    method, run = ("gibbs", gibbs.run) if plan.solver == "torus" else ("nuts", _nuts)
    target, chains = run(plan, settings, rng, shown)
    points, chains.records = np.split(chains.records, [target.size], axis=2)
    attrs = accuracy.solver_error(plan, points.reshape(-1, target.size) if target.size else None)
    return target, chains, attrs | {"method": method, "tuning_steps": settings.tune}


def _nuts(
    plan: Plan, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Target, Chains]:
    with waiting("Compiling, and finding the peak", shown):
        target = plan.target
        peak = plan.peak if target.size and plan.solver != "latent" else None
    if peak is not None:
        accuracy.require_precision(plan, target.parameters_at(target.function(peak.point)))

    def record(point: Array, outputs: Any, own: np.random.Generator) -> Array:
        return np.concatenate([point, target.record(outputs, own)])

    if not target.size:
        # The covariance is fixed, so the coefficients' draws are exact and independent.
        point, shape = np.zeros(0), (settings.chains, settings.draws)
        outputs = target.function(point)
        records = [record(point, outputs, rng) for _ in np.ndindex(shape)]
        return target, Chains(
            np.reshape(records, (*shape, -1)), {"diverging": np.zeros(shape, bool)}
        )
    starts = rng.uniform(-1, 1, (64, target.size))
    if peak is None:
        coordinates, settings = latent_coordinates(target, starts, settings, rng, shown)
    elif settings.tune < 100:
        coordinates = Affine(peak.point, peak.root)
    else:
        pilots = Pilots(target, target.function, peak, starts, settings.cores, rng)
        pilots.settle(target.function, shown)
        coordinates, settings = pilots.coordinates, pilots.suited(settings)
    with Bar("Sampling", shown) as bar:
        return target, run_nuts(target.function, coordinates, starts, record, settings, rng, bar)


def sample_with_pymc(
    plan: Plan, model: pm.Model, draws: int, arguments: Mapping[str, Any]
) -> xr.DataTree:
    """Hand the model to `pm.sample`."""
    given = {"chains": 4, **{name: value for name, value in arguments.items() if value is not None}}
    if given.get("return_inferencedata") is False:
        raise InputError(
            "FieldModel.sample returns a DataTree. For a MultiTrace call "
            "pm.sample(model=model.pymc)."
        )
    _, given["random_seed"] = seeded(given.get("random_seed"))
    require_room(plan.problem, draws, given["chains"], given.get("tune", 0))
    if "max_treedepth" in given:
        given["nuts"] = {"max_treedepth": given.pop("max_treedepth"), **given.get("nuts", {})}
    if "target_accept" in given and "nuts" in given:
        given["nuts"] = {"target_accept": given.pop("target_accept"), **given["nuts"]}
    check = given.pop("compute_convergence_checks", True)
    with blas_threads(), model:
        idata = pm.sample(draws, compute_convergence_checks=False, **given)
    attrs = {"method": "nuts", "random_seed": given["random_seed"]}
    attrs |= accuracy.solver_error(plan, accuracy.points_of(plan, idata))
    finish(plan.problem, idata, attrs)
    accuracy.review(plan, idata)
    if check:
        warn_unless_converged(idata)
    return idata
