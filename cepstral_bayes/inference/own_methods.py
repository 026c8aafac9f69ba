"""The ways to sample a user's own model, and the choice among them."""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError

from ..distributions.latent import latent_fields
from ..errors import InputError
from ..ops.compiled import CompiledDensity
from ..ops.function import Differentiated
from ..ops.user_graphs import is_random
from ..progress import waiting
from ..sampling.chains import Chains, Settings
from ..sampling.density import Transformed
from ..sampling.long_vectors import LARGEST_BLOCK, sample_long_vector
from ..sampling.mode import Mode, find_mode
from ..solvers.algebra import Array, Cells
from .choice import DEAREST_FOR_SURROGATE, worth_a_surrogate
from .methods.latent import Latent
from .methods.method import Method, sample_exactly
from .surrogate.learner import SETTLED_MODE, NoStartError
from .surrogate.method import Run, Surrogate, sample_on_surrogate
from .surrogate.residual import FieldData, OwnJudges, OwnLearner, as_it_is
from .targets.hand_written import CannotHelpError, OwnTarget

_MOST_COORDINATES = 400  # past this, pilots are too short to fit a dense map
_MOST_SEARCHES = 4  # for the middle of the posterior, each a step of EM


class OwnDraws(NamedTuple):
    target: OwnTarget
    chains: Chains  # a record is the Gaussian fields' log-likelihood
    attrs: dict[str, Any]


def _suitable_target(model: pm.Model) -> OwnTarget:
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise CannotHelpError(f"{discrete[0]} is discrete")
    if not model.free_RVs:
        raise InputError("The model has no free variable, so there is nothing to sample.")
    target = OwnTarget(model)
    if not (target.fields or latent_fields(model)):
        raise CannotHelpError("it has no observed GaussianField and no LatentField")
    if target.size > _MOST_COORDINATES and not latent_fields(model):
        raise CannotHelpError(
            f"it has {target.size:,} parameters, and the limit is {_MOST_COORDINATES}"
        )
    if is_random([target.log_rest]):
        raise CannotHelpError("its density is random")
    return target


def _why_no_surrogate(target: OwnTarget, fields: list[FieldData]) -> str | None:
    if latent_fields(target.model) or not fields:
        return "an observed GaussianField, and no LatentField"
    if not all(field.exact for field in fields):
        return 'fields that observe data, with solver="auto", "dense" or "levinson"'
    # Any other field's own gradient is an exact solve, however dear.
    if any(field.iterative and field.cost > DEAREST_FOR_SURROGATE for field in fields):
        return "a grid small enough for some dozens of exact solves"
    if not len(target.spectral):
        return "a spectrum with a free parameter"
    return None


def solver_names(target: OwnTarget) -> str:
    """Those of the fields' own densities."""
    names = ["torus"] if latent_fields(target.model) else []
    for field in (FieldData(target, variable) for variable in target.fields):
        if not field.exact:
            names.append(field.requested)
        elif field.iterative:
            names.append("iterative")
        else:
            names += field.methods()
    return ", ".join(dict.fromkeys(names))


def sample_own(
    model: pm.Model,
    settings: Settings,
    tune: int | None,
    surrogate: bool | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> OwnDraws:
    """By the first method that serves. Without `tune`, each takes its own."""
    try:
        return _first_that_serves(model, settings, tune, surrogate, rng, progressbar)
    except (NotImplementedError, NullTypeGradError) as error:
        raise CannotHelpError(f"part of it has no gradient ({error})") from None


def _uses_surrogate(
    target: OwnTarget, fields: list[FieldData], settings: Settings, asked: bool | None
) -> bool:
    lack = _why_no_surrogate(target, fields)
    if asked and lack:
        raise InputError(f"surrogate=True needs {lack}. Leave it out.")
    if asked is not None:
        return asked
    draws = settings.chains * (settings.draws + settings.tune)
    return not lack and worth_a_surrogate(sum(field.cost for field in fields), draws)


def _first_that_serves(
    model: pm.Model,
    settings: Settings,
    tune: int | None,
    surrogate: bool | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> OwnDraws:
    def tuned_for(method: type[Method]) -> Settings:
        return replace(settings, tune=method.tune if tune is None else tune)

    with waiting("Building the model", progressbar):
        target = _suitable_target(model)
        fields = [FieldData(target, variable) for variable in target.fields]
    attrs: dict[str, Any] = {"method": "nuts"}
    if _uses_surrogate(target, fields, settings, surrogate):
        tuned = tuned_for(Surrogate)
        if run := _on_surrogate(target, fields, tuned, rng, progressbar):
            solvers = dict.fromkeys(name for field in fields for name in field.methods())
            attrs |= {"tuning_steps": tuned.tune, "solver": ", ".join(solvers), **run.attrs}
            return OwnDraws(target, run.chains, attrs)
        attrs["surrogate"] = "tried, and not accurate enough"
    attrs["solver"] = solver_names(target)
    if latent_fields(model):
        tuned = tuned_for(Latent)
        chains = _with_latent_field(target, tuned, rng, progressbar)
    else:
        tuned = tuned_for(Method)
        chains = _on_exact_gradients(target, tuned, rng, progressbar)
        approximate = any(field.requested == "whittle" for field in fields)
        attrs["solver_error"] = np.nan if approximate else 0.0
    return OwnDraws(target, chains, attrs | {"tuning_steps": tuned.tune})


def _on_surrogate(
    target: OwnTarget, fields: list[FieldData], settings: Settings, rng: Any, progressbar: bool
) -> Run | None:
    try:
        with waiting("Finding the mode", progressbar):
            learner = OwnLearner(target, fields, settings.cores)
            learner.start_pilots(learner.place_base(), rng)
    except NoStartError:
        return None
    return sample_on_surrogate(learner, lambda: OwnJudges(learner), settings, rng, progressbar)


def _require_start(function: Differentiated, target: OwnTarget) -> None:
    if not function(target.start()).finite:
        raise CannotHelpError(
            "its density or its gradient is not finite at the starting point, as when a covariate "
            "has NaN or infinite values, or a constraint calls for initvals="
        )


def _middle(function: Differentiated, target: OwnTarget) -> Mode:
    point, root = target.start(), None
    for _ in range(_MOST_SEARCHES):
        searched = target.for_search(function, point)
        mode = find_mode(searched, point, root, widest=1.0, enough=0.01)
        if searched is function or mode.sds_from(point) < SETTLED_MODE:
            break
        point, root = mode.point, mode.root
    return mode


def _on_exact_gradients(
    target: OwnTarget, settings: Settings, rng: Any, progressbar: bool
) -> Chains:
    with waiting("Finding the mode", progressbar):
        function = target.exact_density()
        _require_start(function, target)
        mode = _middle(function, target)
    return sample_exactly(target, function, mode, as_it_is, 0, settings, rng, progressbar)


def _correlated_few(target: OwnTarget) -> Cells:
    """Each latent field's mean, which trades against an intercept; then the shortest variables."""
    places = {rv.name: target.places(partial(operator.is_, rv)) for rv in target.model.free_RVs}
    few = [places.pop(latent.white)[:1] for latent in latent_fields(target.model)]
    for coordinates in sorted(places.values(), key=len):
        if sum(map(len, [*few, coordinates])) <= LARGEST_BLOCK:
            few.append(coordinates)
    return np.concatenate(few)


def _with_latent_field(
    target: OwnTarget, settings: Settings, rng: Any, progressbar: bool
) -> Chains:
    with waiting("Building the model", progressbar):
        function = target.exact_density(CompiledDensity)
        _require_start(function, target)

    def record(draw: Transformed, _: np.random.Generator) -> Array:
        return np.append(draw.point, draw.at_point.log_likelihood)

    few = _correlated_few(target)
    chains = sample_long_vector(function, target.start(), few, record, settings, rng, progressbar)
    return replace(chains, points=chains.records[..., :-1], records=chains.records[..., -1:])
