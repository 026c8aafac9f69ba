"""The ways to sample a user's own model, and the choice among them."""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from ..distributions.latent import latent_fields
from ..errors import InputError
from ..ops.compiled import CompiledDensity
from ..ops.function import Function
from ..progress import Bar, waiting
from ..sampling.chains import Chains, Settings, starting_points
from ..sampling.corrected import CORRECTION_STATISTICS, Sampler, Verdict
from ..sampling.long_vectors import LARGEST_BLOCK, block_coordinates, run_nutpie
from ..sampling.mode import Mode, find_mode
from ..sampling.transport import TransportMap
from ..solvers.algebra import Array, Cells
from .choice import DEAREST_FOR_SURROGATE, worth_a_surrogate
from .latent import Latent
from .method import Method
from .own_surrogate import FieldData, OwnJudges, OwnLearner
from .own_target import CannotHelpError, OwnTarget
from .surrogate import Run, Surrogate, sample_on_surrogate
from .surrogate_learning import SETTLED_MODE, NoStartError

_MOST_COORDINATES = 400  # past this, pilots are too short to fit a dense map
_MOST_SEARCHES = 4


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
    if any(isinstance(v.type, RandomType) for v in ancestors([target.log_rest])):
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
    if not len(target.places_behind([field.variable.owner.inputs[-2] for field in fields])):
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
    shown: Any,
) -> OwnDraws:
    """By the first method that serves. Without `tune`, each takes its own."""

    def tuned(usual: int) -> Settings:
        attrs["tuning_steps"] = usual if tune is None else tune
        return replace(settings, tune=attrs["tuning_steps"])

    attrs: dict[str, Any] = {"method": "nuts"}
    try:
        with waiting("Building the model", shown):
            target = _suitable_target(model)
            fields = [FieldData(target, variable) for variable in target.fields]
        lack = _why_no_surrogate(target, fields)
        if surrogate and lack:
            raise InputError(f"surrogate=True needs {lack}. Leave it out.")
        if surrogate is None and not lack:
            draws = settings.chains * (settings.draws + settings.tune)
            surrogate = worth_a_surrogate(sum(field.cost for field in fields), draws)
        if surrogate:
            if found := _on_surrogate(target, fields, tuned(Surrogate.tune), rng, shown):
                names = dict.fromkeys(name for field in fields for name in field.methods())
                return OwnDraws(
                    target, found.chains, attrs | {"solver": ", ".join(names)} | found.attrs
                )
            attrs["surrogate"] = "tried, and not accurate enough"
        attrs["solver"] = solver_names(target)
        if latent_fields(model):
            return OwnDraws(
                target, _with_latent_field(target, tuned(Latent.tune), rng, shown), attrs
            )
        chains = _on_exact_gradients(target, tuned(Method.tune), rng, shown)
        attrs["solver_error"] = np.nan if "whittle" in attrs["solver"] else 0.0
        return OwnDraws(target, chains, attrs)
    except (NotImplementedError, NullTypeGradError) as error:
        raise CannotHelpError(f"part of it has no gradient ({error})") from None


def _on_surrogate(
    target: OwnTarget, fields: list[FieldData], settings: Settings, rng: Any, shown: Any
) -> Run | None:
    try:
        with waiting("Finding the mode", shown):
            learner = OwnLearner(target, fields, settings.cores)
            learner.start_pilots(learner.place_base(), rng)
    except NoStartError:
        return None
    return sample_on_surrogate(learner, lambda: OwnJudges(learner), settings, rng, shown)


def _require_start(function: Function, target: OwnTarget) -> None:
    value, gradient = function(target.start())[:2]
    if not np.isfinite(value + gradient.sum()):
        raise CannotHelpError("its density or its gradient is not finite at the starting point")


def _middle(function: Function, target: OwnTarget) -> Mode:
    point, root = target.start(), None
    for _ in range(_MOST_SEARCHES):
        searched = target.for_search(function, point)
        mode = find_mode(searched, point, root, widest=1.0, enough=0.01)
        moved = np.linalg.norm(np.linalg.solve(mode.root, mode.point - point))
        if searched is function or moved < SETTLED_MODE:
            break
        point, root = mode.point, mode.root
    return mode


def _on_exact_gradients(target: OwnTarget, settings: Settings, rng: Any, shown: Any) -> Chains:
    with waiting("Finding the mode", shown):
        function = Function(target.point, target.exact_outputs(), gradient=True)
        _require_start(function, target)
        mode = _middle(function, target)
    coordinates = TransportMap.affine(mode.point, mode.root)
    if settings.tune >= Method.tune:
        pilots = target.pilots(function, mode, settings.cores, rng)
        pilots.settle(function, shown)
        coordinates = pilots.coordinates

    def as_it_is(outputs: Any) -> Verdict:
        return Verdict(0.0, lambda *_: outputs[2][None])

    with Bar("Sampling", shown) as bar:
        chains = Sampler(function, coordinates, as_it_is).run(settings, rng, bar)
    return chains.without(CORRECTION_STATISTICS)


def _correlated_few(target: OwnTarget) -> Cells:
    """Each latent field's mean, which trades against an intercept; then the shortest variables."""
    places = {rv.name: target.places(partial(operator.is_, rv)) for rv in target.model.free_RVs}
    few = [places.pop(latent.white)[:1] for latent in latent_fields(target.model)]
    for own in sorted(places.values(), key=len):
        if sum(map(len, [*few, own])) <= LARGEST_BLOCK:
            few.append(own)
    return np.concatenate(few)


def _with_latent_field(target: OwnTarget, settings: Settings, rng: Any, shown: Any) -> Chains:
    with waiting("Building the model", shown):
        function = CompiledDensity(target.point, target.exact_outputs(), gradient=True)
        _require_start(function, target)
    starts = starting_points(target.size, rng)
    coordinates, settings = block_coordinates(
        function, target.start(), _correlated_few(target), starts, settings, rng, shown
    )

    def record(point: Array, outputs: Any, _: np.random.Generator) -> Array:
        return np.append(point, outputs[2])

    with Bar("Sampling", shown) as bar:
        chains = run_nutpie(function, coordinates, starts, record, settings, rng, bar)
    return replace(chains, points=chains.records[..., :-1], records=chains.records[..., -1:])
