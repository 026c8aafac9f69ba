"""Draws from priors that a transform constrains, as `ordered` does.

PyMC's own draws ignore a transform. The sampler does not: its prior is the joint density, cut to
the values that the transforms can reach.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ..errors import ApproximationWarning, InputError, warn
from ..model.own_priors import has_own_transform
from ..ops.base import Tensor
from ..ops.user_graphs import plain
from ..progress import silenced

_FIRST_TRIES = 1000
_MOST_TRIES = 50_000
_THINNING = 5  # of NUTS's draws, which leaves them nearly independent


def constrained_draws(
    model: pm.Model, count: int, rng: np.random.Generator
) -> dict[Tensor, np.ndarray]:
    """Draws of the constrained variables, and of the variables that their priors depend on."""
    constrained = [rv for rv in model.free_RVs if has_own_transform(model, rv)]
    if not constrained:
        return {}
    reached = set(ancestors(constrained))
    variables = [rv for rv in model.free_RVs if rv in reached]
    try:
        draws = _by_rejection(model, variables, constrained, count, rng)
    except NotImplementedError:  # A prior is improper, or a transform goes only one way.
        raise InputError(
            f"No draws can be made that respect the transform of {_names(constrained)}. Give a "
            "proper prior that has the constraint itself, such as a sum of positive steps."
        ) from None
    if draws is None:
        warn(
            f"Few or no draws from the prior of {_names(constrained)} respect its transform, so "
            "NUTS makes them. They are not quite independent.",
            ApproximationWarning,
        )
        draws = _by_nuts(model, variables, count, rng)
    return dict(zip(variables, draws, strict=True))


def _names(variables: list[Tensor]) -> str:
    return ", ".join(rv.name for rv in variables)


def _is_reachable(model: pm.Model, rv: Tensor) -> Tensor:
    """Whether the transform can reach the variable's value: backward(forward(x)) equals x."""
    transform = model.rvs_to_transforms[rv]
    free = transform.forward(rv, *rv.owner.inputs)
    back = transform.backward(free, *rv.owner.inputs)
    tolerance = 1e-9 * abs(plain(rv)).max()
    return pt.all(abs(plain(back) - plain(rv)) <= tolerance)


def _by_rejection(
    model: pm.Model,
    variables: list[Tensor],
    constrained: list[Tensor],
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray] | None:
    """Draw exactly, by rejecting unreachable values. Return None if too few are accepted."""
    accepted = pt.all([_is_reachable(model, rv) for rv in constrained])
    outputs = [accepted, *map(plain, variables)]
    draw = pm.compile([], outputs, random_seed=int(rng.integers(2**30)), mode="FAST_COMPILE")
    kept: list[list[np.ndarray]] = []
    tries = 0
    while len(kept) < count:
        if tries >= _FIRST_TRIES and len(kept) / tries < count / max(_MOST_TRIES, 20 * count):
            return None
        with np.errstate(all="ignore"):
            is_accepted, *values = draw()
        tries += 1
        if is_accepted:
            kept.append(values)
    return [np.array(values) for values in zip(*kept, strict=True)]


def _by_nuts(
    model: pm.Model, variables: list[Tensor], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Sample the variables' joint prior by NUTS, which respects their transforms."""
    priors = pm.Model(model=None)
    for rv in variables:
        priors.register_rv(
            rv,
            rv.name,
            default_transform=None,
            transform=model.rvs_to_transforms[rv],
            initval=model.rvs_to_initial_values[rv],
        )
    with silenced(True):
        idata = pm.sample(
            _THINNING * count,
            model=priors,
            chains=1,
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return [idata["posterior"][rv.name].values[0, ::_THINNING] for rv in variables]
