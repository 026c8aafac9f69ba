"""Sampling a problem: the choice of sampler, and the measurement of any approximation."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..errors import ConvergenceWarning, InputError, require_count
from ..progress import Bar, available_cores, blas_threads
from ..solvers.algebra import Array
from . import accuracy, gibbs
from .nuts import Chains, Settings, run_nuts
from .pilots import gaussian_coordinates, latent_coordinates
from .plan import LARGEST_ERROR, Plan
from .results import as_datatree, finish, warn_unless_converged
from .warp import Affine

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
    began, error = time.perf_counter(), np.inf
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
        if chains.interrupted or not (
            plan.solver == "window" and attrs["solver_error"] > LARGEST_ERROR
        ):
            break
        if (larger := plan.enlarged(helped=attrs["solver_error"] < error / 2)) is None:
            break
        plan, error = larger, attrs["solver_error"]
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
    if plan.solver == "latent":
        coordinates, settings = latent_coordinates(target, starts, settings, rng, shown)
    elif settings.tune < 100:
        coordinates = Affine(plan.peak.point, plan.peak.root)
    else:
        coordinates = gaussian_coordinates(
            target, target.function, plan.peak, starts, settings.cores, rng, shown
        )
    if plan.solver != "latent" and not isinstance(coordinates, Affine) and not fixed_accept:
        settings = replace(settings, target_accept=0.9)
    with Bar("Sampling", shown) as bar:
        return run_nuts(target.function, coordinates, starts, record, settings, rng, bar)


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
