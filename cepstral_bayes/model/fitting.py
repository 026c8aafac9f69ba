"""Sampling a problem: the choice of sampler, and the measurement of any approximation."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats

from ..errors import ConvergenceWarning, InputError, require_count
from ..progress import Bar, available_cores, blas_threads
from ..solvers.algebra import Array
from . import accuracy, gibbs
from .nuts import Chains, Coordinates, Settings, run_nuts
from .plan import LARGEST_ERROR, Plan
from .results import as_datatree, finish, warn_unless_converged
from .target import Target
from .warp import Affine, Block, fit_warp, mismatch

_DIRECT = {
    *("tune", "chains", "cores", "random_seed", "progressbar", "quiet", "blas_cores"),
    *("target_accept", "max_treedepth", "compute_convergence_checks"),
}
# The mismatches with a standard normal that call for a pilot run, and for a second one: a pilot
# in poor coordinates misses the tails.
_PILOT_ABOVE = (0.5, 2.0)
_LARGEST_BLOCK = 150
# A latent field can mix slowly, and its draws are too large to keep them all.
_WANTED_ESS_SHARE, _MOST_THINNING = 0.2, 6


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


def _settings(plan: Plan, draws: int, given: Mapping[str, Any]) -> Settings:
    chains = given.get("chains", 4)
    tune, accept = {"latent": (400, 0.9), "torus": (20, 0.8)}.get(plan.solver, (100, 0.8))
    settings = Settings(
        draws,
        given.get("tune", tune),
        chains,
        given.get("cores", min(available_cores(), 4)),
        given.get("target_accept", accept),
        given.get("max_treedepth", 10),
    )
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1, "max_treedepth": 1}.items():
        require_count(name, getattr(settings, name), least)
    if not 0 < settings.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1; got {settings.target_accept!r}.")
    return replace(settings, cores=min(settings.cores, chains))


def sample(plan: Plan, draws: int, arguments: Mapping[str, Any]) -> tuple[Plan, xr.DataTree]:
    """The posterior, and the plan that gave it: a window that proves too small is enlarged."""
    given = {name: value for name, value in arguments.items() if value is not None}
    shown = given.get("progressbar", True) and not given.get("quiet")
    rng, seed = seeded(given.get("random_seed"))
    blas = given.get("blas_cores")
    began = time.perf_counter()
    while True:
        with blas_threads():  # choosing the solver may search for the peak
            settings = _settings(plan, draws, given)
        with blas_threads(max(1, blas // settings.cores) if isinstance(blas, int) else 1):
            if plan.solver == "torus":
                target, chains = gibbs.run(plan, settings, rng, shown)
            else:
                target, chains = (
                    plan.target,
                    _nuts(plan, settings, rng, shown, "target_accept" in given),
                )
            points, chains.records = np.split(chains.records, [target.size], axis=2)
            attrs = accuracy.solver_error(
                plan, points.reshape(-1, target.size) if target.size else None
            )
        too_small = plan.solver == "window" and attrs["solver_error"] > LARGEST_ERROR
        if chains.interrupted or not too_small or (larger := plan.enlarged()) is None:
            break
        plan = larger
    attrs |= {
        "method": "gibbs" if plan.solver == "torus" else "nuts",
        "random_seed": seed,
        "tuning_steps": settings.tune,
    }
    attrs |= {"sampling_time": time.perf_counter() - began, "interrupted": int(chains.interrupted)}
    idata = as_datatree(target, chains, attrs)
    accuracy.review(plan, idata)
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


def _nuts(
    plan: Plan, settings: Settings, rng: np.random.Generator, shown: Any, fixed_accept: bool
) -> Chains:
    target = plan.target

    def record(point: Array, outputs: Any, own: np.random.Generator) -> Array:
        return np.concatenate([point, target.record(outputs, own)])

    if not target.size:
        # The covariance is fixed, so the coefficients' draws are exact and independent.
        point = np.zeros(0)
        outputs = target.function(point)
        records = np.array(
            [record(point, outputs, rng) for _ in range(settings.chains * settings.draws)]
        )
        return Chains(
            records.reshape(settings.chains, settings.draws, -1),
            {"diverging": np.zeros((settings.chains, settings.draws), bool)},
        )
    starts = rng.uniform(-1, 1, (64, target.size))
    coordinates: Coordinates
    if plan.solver == "latent":
        coordinates = Affine(target.start(), np.full(target.size, 0.3))
        # The field's variance trades against the coefficients, which a diagonal metric cannot see.
        places = target.parameters
        if settings.tune >= 200 and 1 < len(places) <= _LARGEST_BLOCK:
            pilot = Settings(300, 200, 2, min(settings.cores, 2), max_treedepth=6)
            seen = _pilot(target, coordinates, starts, pilot, rng, shown, places)
            coordinates = Block.fitted(places, seen[0], seen[1])
            settings = replace(settings, thin=_thinning(seen[0].reshape(2, pilot.draws, -1)))
    else:
        coordinates = Affine(plan.peak.point, plan.peak.root)
        misfit = mismatch(target.function, coordinates, rng) if settings.tune >= 100 else 0.0
        for _ in range(sum(misfit > limit for limit in _PILOT_ABOVE)):
            pilot = Settings(250, 40, 2, min(settings.cores, 2), max_treedepth=4)
            seen = _pilot(target, coordinates, starts, pilot, rng, shown)
            coordinates = fit_warp(seen[0], seen[1], target.hubs)
            if not fixed_accept:
                settings = replace(settings, target_accept=0.9)
    with Bar("Sampling", shown) as bar:
        return run_nuts(target.function, coordinates, starts, record, settings, rng, bar)


def _thinning(draws: Array) -> int:
    """How many steps to take for each draw kept, given a pilot's (chain, draw, parameter)."""
    share = array_stats.ess(draws, chain_axis=0, draw_axis=1).min() / draws[..., 0].size
    return int(np.clip(np.nan_to_num(np.ceil(_WANTED_ESS_SHARE / share)), 1, _MOST_THINNING))


def _pilot(
    target: Target,
    coordinates: Coordinates,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
    shown: Any,
    places: Any = slice(None),
) -> list[Array]:
    """The draws and gradients of a short run, at some coordinates."""

    def record(point: Array, outputs: Any, _: np.random.Generator) -> Array:
        return np.concatenate([point[places], outputs[1][places]])

    with Bar("Learning the posterior's shape", shown) as bar:
        seen = run_nuts(target.function, coordinates, starts, record, settings, rng, bar)
    if seen.interrupted:
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    return np.split(np.concatenate(seen.records), 2, axis=1)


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
