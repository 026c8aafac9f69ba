"""From a target and a user's arguments to a posterior, with its errors measured."""

import difflib
import inspect
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.gradient import NullTypeGradError

from ..data.limits import MAX_DRAWS, require_memory
from ..errors import (
    ApproximationWarning,
    CannotHelpError,
    ConvergenceWarning,
    InputError,
    require_count,
    warn,
)
from ..problem.problem import Problem
from ..progress import available_cores, blas_threads, silenced, waiting
from ..sampling.chains import Chains, SamplerSettings
from ..sampling.importance import largest_k
from ..sampling.laplace import laplace_draws
from ..seeds import RandomSeed, seeded
from ..spectra.roles import roles_in
from .accuracy import LARGEST_ERROR
from .choice import choose
from .density import TargetDensity
from .methods.method import Method
from .results import record_auxiliary, record_evidence, record_how, warn_unless_converged
from .targets.formula import FormulaTarget
from .targets.hand_written import HandWrittenTarget
from .targets.target import Target

_DIRECT = {
    *("tune", "chains", "cores", "random_seed", "progressbar", "quiet", "blas_cores"),
    *("target_accept", "max_treedepth", "compute_convergence_checks"),
}


def without_none(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """As in `pm.sample`, None asks for the default."""
    return {name: value for name, value in arguments.items() if value is not None}


def shows_progress(arguments: Mapping[str, Any]) -> bool:
    return bool(without_none(arguments).get("progressbar", True)) and not arguments.get("quiet")


def runs_directly(arguments: Mapping[str, Any]) -> bool:
    """Whether the arguments ask for nothing that only `pm.sample` offers."""
    further = set(without_none(arguments)) - _DIRECT
    if arguments.get("nuts_sampler") == "nutpie":
        further.remove("nuts_sampler")
    return not further


def require_known(arguments: Mapping[str, Any], surrogate: object = None) -> None:
    """Refuse arguments that no sampler has, before anything is compiled."""
    if surrogate not in (None, True, False):
        raise InputError(f"surrogate must be True, False or None; got {surrogate!r}.")
    known = {*_DIRECT, *(step.name for step in STEP_METHODS)}
    for takes_some in (pm.sample, pm.NUTS, BaseHMC):
        known |= set(inspect.signature(takes_some).parameters) - {"model", "kwargs"}
    for name in arguments:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]}?" if close else "NUTS's own settings go in nuts={...}."
            raise InputError(f"sample takes no argument {name!r}. {hint}")
    if arguments.get("blas_cores") not in (None, "auto"):
        require_count("blas_cores", arguments["blas_cores"], 1)


def require_draws_fit(draws: int, chains: int, tune: int, numbers_each: int) -> None:
    """Refuse at once more draws than could be kept."""
    require_count("draws", draws, 0)
    require_count("tune", tune, 0)
    require_count("chains", chains, 1, 1000)
    require_count("The number of draws in all chains", chains * (draws + tune), 0, MAX_DRAWS)
    needed = 24.0 * chains * draws * (60 + numbers_each)
    require_memory(needed, f"{chains * draws:,} draws", "Ask for fewer.")


def require_room(problem: Problem, draws: int, chains: int, tune: int = 0) -> None:
    _require_room_for(FormulaTarget(problem), draws, chains, tune)


def _require_room_for(target: Target, draws: int, chains: int, tune: int = 0) -> None:
    latent = sum(math.prod(grid.torus) for grid in target.latent_tori)
    parameters = target.width + sum(map(math.prod, target.parameter_shapes.values()))
    require_draws_fit(draws, chains, tune, latent + 2 * parameters)


def threads_for(settings: SamplerSettings, options: Mapping[str, Any]) -> int:
    """The number of BLAS threads that each chain may use."""
    blas = options.get("blas_cores")
    return max(1, blas // settings.cores) if isinstance(blas, int) else 1


def warn_unless_whole(idata: xr.DataTree, check_convergence: bool) -> None:
    if idata.attrs.get("interrupted"):
        chains, draws = (idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        warn(
            f"Sampling was interrupted: keeping {draws} draws in each of {chains} chains.",
            ConvergenceWarning,
        )
    if check_convergence:
        warn_unless_converged(idata)


def settings_from(draws: int, options: Mapping[str, Any]) -> SamplerSettings:
    chains = options.get("chains", 4)
    tune = options.get("tune", Method.tune)
    cores = options.get("cores", min(available_cores(), 4))
    accept = options.get("target_accept")
    depth = options.get("max_treedepth", 10)
    settings = SamplerSettings(draws, tune, chains, cores, accept, depth)
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1, "max_treedepth": 1}.items():
        require_count(name, getattr(settings, name), least)
    if settings.target_accept is not None and not 0 < settings.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1; got {settings.target_accept!r}.")
    return replace(settings, cores=min(settings.cores, chains))


def _reviewed(method: Method, idata: xr.DataTree, attrs: dict[str, Any]) -> list[str]:
    """Record how a result was made, and its errors. Returns a sentence for each large error."""
    measured, faults = method.errors(idata["posterior"].to_dataset(), attrs)
    record_how(idata, {"method": "nuts", "solver": method.name, **attrs, **measured})
    method.target.annotate(idata)
    return faults


def _as_datatree(density: TargetDensity, chains: Chains, rng: np.random.Generator) -> xr.DataTree:
    return density.target.as_datatree(density.unpack(chains.records), chains, rng)


def _warn_of(faults: list[str]) -> None:
    for fault in faults:
        warn(fault, ApproximationWarning)


def sample(
    target: Target, draws: int, surrogate: bool | None, arguments: Mapping[str, Any]
) -> xr.DataTree:
    """Sample the posterior, by the first method from `choose` that proves accurate.

    Formulas and hand-written models both come here. A method is passed over if it gives up, or if
    its `solver_error` is above `LARGEST_ERROR`. If none is left, the last draws are returned, with
    any warnings that their method gives.
    """
    options = without_none(arguments)
    progressbar = shows_progress(options)
    rng, seed = seeded(options.get("random_seed"))
    settings = settings_from(draws, options)
    _require_room_for(target, draws, settings.chains, settings.tune)
    methods = choose(target, settings.chains * (draws + settings.tune), surrogate)
    began = time.perf_counter()
    attrs = dict[str, Any](random_seed=seed)
    with blas_threads(threads_for(settings, options)), silenced(not progressbar):
        while True:
            with waiting("Choosing a solver", progressbar):
                method = next(methods, None)
            if method is None:
                break
            attrs["tuning_steps"] = tune = options.get("tune", method.tune)
            sampled = method.sample(replace(settings, tune=tune), rng, progressbar)
            if sampled is None:
                attrs["surrogate"] = "tried, and not accurate enough"
                continue
            chains = sampled.chains
            attrs |= {
                "sampling_time": time.perf_counter() - began,
                "interrupted": int(chains.interrupted),
            }
            idata = _as_datatree(sampled.density, chains, rng)
            faults = _reviewed(method, idata, attrs | sampled.attrs)
            inaccurate = idata.attrs.get("solver_error", 0.0) > LARGEST_ERROR
            if chains.interrupted or not inaccurate:
                break
    _warn_of(faults)
    warn_unless_whole(idata, options.get("compute_convergence_checks", True))
    return idata


def sample_hand_written(
    target: HandWrittenTarget, draws: int, surrogate: bool | None, arguments: Mapping[str, Any]
) -> xr.DataTree:
    """`sample`, or a `CannotHelpError` that says why the model must go to `pm.sample`."""
    try:
        with waiting("Building the model", shows_progress(arguments)):
            target.require_suitable()
        return sample(target, draws, surrogate, arguments)
    except (NotImplementedError, NullTypeGradError) as error:
        raise CannotHelpError(f"part of it has no gradient ({error})") from None


def laplace(
    method: Method, draws: int, chains: int, random_seed: RandomSeed, progressbar: bool
) -> xr.DataTree:
    rng, seed = seeded(random_seed)
    _require_room_for(method.target, draws, chains)
    if draws * chains < 100:
        raise InputError("A Laplace fit needs at least 100 draws in all, to measure its own error.")
    with blas_threads(), silenced(not progressbar):
        density, mode = method.density_and_mode
    resampled, attrs = laplace_draws(
        density.function, mode, density.record, (chains, draws), rng, progressbar
    )
    idata = _as_datatree(density, resampled, rng)
    faults = _reviewed(method, idata, {"method": "laplace", "random_seed": seed, **attrs})
    if not attrs["converged"]:
        faults.append(
            f"The Laplace fit is unreliable: its Pareto k is {attrs['pareto_k']:.2f}, above "
            f"{largest_k(draws * chains):.2f}, the limit for so many draws. Use sample()."
        )
    _warn_of(faults)
    return idata


def run_pymc(model: pm.Model, draws: int, arguments: Mapping[str, Any]) -> tuple[xr.DataTree, int]:
    """`pm.sample` with our defaults, and its seed."""
    options = {"chains": 4, **without_none(arguments)}
    if options.get("return_inferencedata") is False:
        raise InputError(
            "sample returns a DataTree. For a MultiTrace call pm.sample(model=model.pymc)."
        )
    _, options["random_seed"] = seeded(options.get("random_seed"))
    if "max_treedepth" in options:
        options["nuts"] = {"max_treedepth": options.pop("max_treedepth"), **options.get("nuts", {})}
    if "target_accept" in options and "nuts" in options:
        options["nuts"] = {"target_accept": options.pop("target_accept"), **options["nuts"]}
    with blas_threads(), model:
        idata = pm.sample(draws, **options | {"compute_convergence_checks": False})
    return idata, options["random_seed"]


def sample_with_pymc(
    method: Method,
    model: pm.Model,
    evidence: Sequence[str],
    draws: int,
    arguments: Mapping[str, Any],
) -> xr.DataTree:
    """Hand the model to `pm.sample`. `evidence` names what a user added to its density."""
    options = without_none(arguments)
    _require_room_for(method.target, draws, options.get("chains", 4), options.get("tune", 0))
    idata, seed = run_pymc(model, draws, options)
    _warn_of(_reviewed(method, idata, {"random_seed": seed}))
    record_auxiliary(idata, roles_in(model))
    record_evidence(idata, evidence)
    warn_unless_whole(idata, options.get("compute_convergence_checks", True))
    return idata
