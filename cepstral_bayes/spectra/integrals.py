"""Means over all frequencies, and a spectrum's parameters as one unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point

from ..arrays import Array
from ..ops.base import Tensor
from ..ops.frequency import Rule, graded_rule
from ..ops.tape.function import Function, split
from .base import Parameter, Spectrum
from .cepstral import Cepstral
from .components import Nugget


def even_rule(intervals: int) -> Rule:
    """Return the trapezoid rule on the frequencies pi j / intervals, from 0 to pi."""
    weights = np.r_[0.5, np.ones(intervals - 1), 0.5] / intervals
    return Rule(np.linspace(0, np.pi, intervals + 1), weights)


def rule_for(*spectra: Spectrum, max_lag: int = 0) -> Rule:
    """Return a rule on [0, pi] for smooth functions of these spectra, times cos(h . f).

    It is accurate for lags h up to `max_lag`.
    """
    parts = [part for spectrum in spectra for part in spectrum._components]
    margin = 24 * max(
        (max(part.order) + 1 for part in parts if isinstance(part, Cepstral)), default=1
    )
    if all(isinstance(part, Cepstral | Nugget) for part in parts):
        return even_rule((max_lag + margin) // 2 + 8)
    return graded_rule(max_lag + margin, True)


def half_plane(rows: Rule, cols: Rule) -> tuple[Array, Array, Array]:
    """Return row frequencies, column frequencies of both signs, and weights that sum to one.

    Half of the plane is enough for a mean over all frequencies, because F(-f) = F(f).
    """
    cols = cols.with_both_signs()
    return rows.nodes, cols.nodes, np.outer(rows.weights, cols.weights)


def values_of(tensors: list[Tensor]) -> list[Array]:
    """Constant tensors' values, without compiling. A value outside a prior gives -inf."""
    with np.errstate(all="ignore"):
        return pm.compile([], tensors, mode="FAST_COMPILE")()


def value_of(tensor: Tensor) -> Array:
    """A constant tensor's value, without compiling."""
    return Function(pt.dvector(), tensor)(np.zeros(0))


@dataclass(frozen=True)
class Unconstrained:
    """A spectrum's free parameters as one vector of unconstrained coordinates.

    A positive parameter is represented by its log, and a correlation by its inverse tanh.
    """

    parameters: Mapping[str, Parameter]
    shapes: Mapping[str, tuple[int, ...]]

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Unconstrained":
        free = {name: p for name, p in spectrum.parameters.items() if p.free and not p.hyper}
        return cls(free, {name: p.shape for name, p in free.items()})

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def values(self, vector: Array | Tensor) -> dict[str, Tensor]:
        """Return the parameters by name, from a vector that is an array or a tensor."""
        library = np if isinstance(vector, np.ndarray) else pt
        pieces = zip(self.shapes, split(vector, list(self.shapes.values())), strict=True)
        return {name: self._value(name, piece, library) for name, piece in pieces}

    def _value(self, name: str, coordinate: Array | Tensor, library: ModuleType) -> Array | Tensor:
        maps = {"real": lambda x: x, "positive": library.exp, "correlation": library.tanh}
        return maps[self.parameters[name].domain](coordinate)

    def _coordinate(self, name: str, value: Array) -> Array:
        maps: dict[str, Callable[[Array], Array]] = {
            "real": np.asarray,
            "positive": np.log,
            "correlation": np.arctanh,
        }
        return maps[self.parameters[name].domain](value)

    def natural(self, vector: Array) -> Array:
        """Return the parameters on their own scales, end to end."""
        return np.concatenate([np.zeros(0), *map(np.ravel, self.values(vector).values())])

    def slopes(self, vector: Array) -> Array:
        """Each natural parameter's derivative in its coordinate."""
        return (self.natural(vector + 1e-6) - self.natural(vector - 1e-6)) / 2e-6

    def vector(self, values: Mapping[str, ArrayLike]) -> Array:
        """Return the coordinates of these parameters. This is the inverse of `values`."""
        parts = [
            np.broadcast_to(self._coordinate(name, np.asarray(values[name])), shape).ravel()
            for name, shape in self.shapes.items()
        ]
        return np.concatenate([np.zeros(0), *parts])

    def labels(self, sites: Sequence[str] = ()) -> list[str]:
        """Label each coordinate as ArviZ does, such as theta[1,-2]."""
        labels = []
        for name, shape in self.shapes.items():
            parameter = self.parameters[name]
            axes = []
            if len(shape) > len(parameter.shape):
                axes.append(sites)
            if parameter.dim:
                axes.append(parameter.labels)
            if axes:
                labels += [f"{name}[{', '.join(element)}]" for element in product(*axes)]
            else:
                labels.append(name)
        return labels


def typical_values(
    spectrum: Spectrum, variance: float, typical_weight: float = 1.0
) -> dict[str, Array]:
    """Return the middle of each free parameter's prior, as a place to start a search."""
    values = {}
    units = spectrum._units(variance, typical_weight)
    for name, (component, local_name) in spectrum._named().items():
        parameter = component._parameters[local_name]
        if not parameter.free or parameter.hyper:
            continue
        prior = parameter.value
        if prior is None:
            earlier = {"prior_scale": np.ones(())}
            prior = component._default_prior(local_name, units[id(component)], earlier)
        if prior.distribution == "Normal" and parameter.domain == "real":
            values[name] = np.asarray(prior.parameters.get("mu", 0.0))
        else:
            distribution = getattr(pm, prior.distribution).dist(**prior.parameters)
            values[name] = value_of(support_point(distribution))
    return values


def log_density_slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """Differentiate a log spectrum in its parameters, by central differences at `point`.

    The result has shape (parameters, frequencies).
    """
    steps = 1e-5 * np.eye(len(point))
    return np.array(
        [(function(point + step) - function(point - step)).ravel() / 2e-5 for step in steps]
    )
