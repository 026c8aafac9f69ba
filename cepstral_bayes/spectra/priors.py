"""Priors as plain data, and the PyMC variables that they become."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from ..errors import InputError
from ..ops.base import Tensor

LOCATION_SCALE = ("Normal", "StudentT", "Cauchy", "Laplace", "Logistic")
_BOUNDS = ("lower", "upper")
_SCALES = ("sigma", "tau", "lam", "nu", "b", "scale")


class Prior:
    """A prior as data: the name of a PyMC distribution and its parameters, in the data's units.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=0.2)
    Prior('Normal', mu=0.0, sigma=0.2)
    """

    def __init__(self, distribution: str, **parameters: ArrayLike | Tensor) -> None:
        family: Any = getattr(pm.distributions, str(distribution), None)
        if pm.Continuous not in getattr(family, "__mro__", ()):
            raise InputError(
                f"{distribution!r} is not a continuous PyMC distribution. Name one as PyMC does, "
                'such as "Normal", "StudentT" or "HalfNormal".'
            )
        known = [
            n for n in inspect.signature(family.dist).parameters if n not in ("args", "kwargs")
        ]
        self.distribution = distribution
        self.parameters: dict[str, Any] = {}
        for name, value in parameters.items():
            if name not in known:
                raise InputError(f"{distribution} has no parameter {name!r}; it takes {known}.")
            self.parameters[name] = value if isinstance(value, Variable) else _numbers(name, value)

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.parameters.items())
        return f"Prior({self.distribution!r}{settings})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def _numbers(name: str, value: ArrayLike) -> Any:
    """Check one parameter of a prior, and return it as a float or as lists of floats."""
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"A prior's {name} must be a number or a list of them; got {value!r}."
        ) from None
    if np.isnan(numbers).any() or (name in _SCALES and not (numbers > 0).all()):
        need = "a positive number" if name in _SCALES else "a number"
        raise InputError(f"A prior's {name} must be {need}; got {value!r}.")
    return numbers.tolist()


class Standardise(Transform):
    """The transform (x - location) / scale, for a prior in `LOCATION_SCALE`.

    The sampler then works in the prior's units, whatever the units of the data are.
    """

    name = "standardised"
    ndim_supp = 0

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        *_, location, scale = inputs
        return (value - location) / scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        *_, location, scale = inputs
        return location + scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        *_, scale = inputs
        return pt.log(scale) + pt.zeros_like(value)


def prior_scale_of(variable: Tensor) -> Tensor:
    """Return the scale parameter of a variable whose distribution is in `LOCATION_SCALE`."""
    *_, scale = variable.owner.inputs
    return scale


def swappable(value: ArrayLike, name: str) -> Tensor:
    """Return the numbers as a shared variable, so that changing them needs no new compilation."""
    value = np.asarray(value)
    return pytensor.shared(value, name=name, shape=value.shape, borrow=True)


class ReusableModel(pm.Model):
    """A model whose priors' settings are `swappable`.

    Users' models hold constants instead: PyMC takes a shared value for data that have changed.
    """


def add_variable(
    name: str, prior: Prior, shape: tuple[int, ...], dims: str | Sequence[str] | None = None
) -> Tensor:
    """Add a variable with this prior to the model in context."""
    reusable = isinstance(pm.modelcontext(None), ReusableModel)
    arguments = {}
    for key, value in prior.parameters.items():
        if isinstance(value, Variable) or key in _BOUNDS:
            arguments[key] = value if isinstance(value, Variable) else np.asarray(value)
            continue
        try:
            numbers = np.broadcast_to(value, shape).copy()
            arguments[key] = swappable(numbers, f"{name}_prior_{key}") if reusable else numbers
        except ValueError:
            raise InputError(
                f"The prior of {name} has a {key} of the wrong length, {np.shape(value)}: give "
                f"one number or shape {shape}."
            ) from None
    if prior.distribution in LOCATION_SCALE:
        arguments["default_transform"] = Standardise()
    try:
        return getattr(pm, prior.distribution)(name, **arguments, shape=shape, dims=dims)
    except TypeError as error:
        raise InputError(f"The prior of {name}, {prior!r}, is incomplete: {error}") from None
