"""The coordinates of a search for a point estimate, in which every boundary can be reached.

Without a prior, a likelihood is often highest at an sd of 0 or a correlation of 1. On a log scale
such a boundary is infinitely far away, and a search stops wherever rounding stops it. Here each
boundary is a *fold*: a finite coordinate about which the parameter is mirrored. The likelihood has
no slope across a fold, so an estimate at the boundary is an ordinary maximum.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..ops.base import Tensor
from ..ops.tape.function import split
from ..problem.problem import Problem
from ..spectra import Matern, Nugget
from ..spectra.base import Parameter
from ..spectra.integrals import Unconstrained

# An sd is searched in logs above this share of the data's sd, and in its own units below.
_SD_UNIT = 0.1
# The least sd, in those units. Smaller costs the mixed model equations their precision.
_SD_FLOOR = 1e-3
# The longest reach, in lengths of the grid. Beyond it a field cannot be told from a trend.
_LONGEST_REACH = 10
_LARGEST_RHO = 0.999  # unless the grid is so long that the reach allows more
_LARGEST_PARTIAL = 0.9999  # at 1 a covariance between sites has no inverse
_MATERN_LIMITS = {"smoothness": (0.01, 25.0), "anisotropy": (0.01, 100.0)}
_SHORTEST_RANGE = 0.01


@dataclass(frozen=True)
class Deviation:
    """An sd as a function of its coordinate x, with a fold at x = 0.

        sd = unit sqrt(sinh(x)² + _SD_FLOOR²)

    `library` is NumPy or `pytensor.tensor`. The inverse, `coordinate`, ignores the floor.
    """

    unit: float

    def value(self, x: Tensor, library: ModuleType) -> Tensor:
        return self.unit * library.sqrt(library.sinh(x) ** 2 + _SD_FLOOR**2)

    def coordinate(self, value: Array) -> Array:
        return np.arcsinh(value / self.unit)

    def nearest_fold(self, x: float) -> float:
        return 0.0


@dataclass(frozen=True)
class Interval:
    """A parameter between two limits, as a function of its coordinate x.

        link(value) = middle + amplitude sin(x / stretch)

    The link is the log, the inverse tanh or the identity. The peaks and the troughs of the sine are
    the folds, at which the value is `upper` or `lower`.
    """

    lower: float
    upper: float
    link: Literal["log", "arctanh", "identity"]

    def _linked(self, value: ArrayLike) -> Array:
        return np.asarray(value) if self.link == "identity" else getattr(np, self.link)(value)

    @cached_property
    def _middle(self) -> float:
        return float(self._linked([self.lower, self.upper]).mean())

    @cached_property
    def _amplitude(self) -> float:
        return float(self._linked(self.upper) - self._middle)

    @cached_property
    def _stretch(self) -> float:
        """Coordinates per radian. A unit step moves the link by at most min(1, amplitude)."""
        return max(self._amplitude, 1.0)

    def value(self, x: Tensor, library: ModuleType) -> Tensor:
        linked = self._middle + self._amplitude * library.sin(x / self._stretch)
        if self.link == "log":
            return library.exp(linked)
        if self.link == "arctanh":
            return library.tanh(linked)
        return linked

    def coordinate(self, value: Array) -> Array:
        # A search that started on a fold would have no slope to leave it by.
        height = np.clip((self._linked(value) - self._middle) / self._amplitude, -0.95, 0.95)
        return self._stretch * np.arcsin(height)

    def nearest_fold(self, x: float) -> float:
        half_turns = np.floor(x / self._stretch / np.pi)
        return float(self._stretch * np.pi * (half_turns + 0.5))


@dataclass(frozen=True)
class SearchCoordinates(Unconstrained):
    """The map between the search's vector and the parameters.

    A parameter that has no entry in `bounds` keeps its unconstrained coordinate.
    """

    bounds: Mapping[str, Deviation | Interval]

    def _value(self, name: str, coordinate: Tensor, library: ModuleType) -> Tensor:
        if name in self.bounds:
            return self.bounds[name].value(coordinate, library)
        return super()._value(name, coordinate, library)

    def _coordinate(self, name: str, value: Array) -> Array:
        if name in self.bounds:
            return self.bounds[name].coordinate(value)
        return super()._coordinate(name, value)

    @cached_property
    def positions(self) -> dict[str, np.ndarray]:
        """Where each parameter lies in the vector, in its own shape."""
        pieces = split(np.arange(self.size), list(self.shapes.values()))
        return dict(zip(self.shapes, pieces, strict=True))


def coordinates_of(problem: Problem) -> SearchCoordinates:
    """The coordinates of the spectrum's free parameters, followed by those of the group terms."""
    parameters = {name: problem.spectrum.parameters[name] for name in problem.free_shapes}
    shapes = dict(problem.free_shapes)
    bounds = _spectral_bounds(problem)
    for group in problem.regression.groups:
        unit = _SD_UNIT * np.sqrt(problem.scales.spectrum_variance)
        unit /= problem.scales.group_sizes[group.term]
        if group.kinship:
            unit /= group.kinship.typical
        for name in group.default_parameters(1.0):
            parameter: Parameter = problem.regression.group_parameters[name]
            if not parameter.free:
                continue
            parameters[name] = parameter
            shapes[name] = parameter.shape
            if parameter.domain == "positive":
                bounds[name] = Deviation(unit)
            elif parameter.domain == "share":
                ends = (1 - _LARGEST_PARTIAL) / 2, (1 + _LARGEST_PARTIAL) / 2
                bounds[name] = Interval(*ends, "identity")
    return SearchCoordinates(parameters, shapes, bounds)


def _spectral_bounds(problem: Problem) -> dict[str, Deviation | Interval]:
    shapes = [site.shape for site in problem.sites]
    if problem.raster is not None:
        shapes = [problem.raster.statistics.shape]
    reach = _LONGEST_REACH * float(np.max(shapes))
    bounds: dict[str, Deviation | Interval] = {}
    for name, (owner, local_name) in problem.spectrum._named().items():
        if name not in problem.free_shapes:
            continue
        if isinstance(owner, Nugget):
            variance = problem.scales.spectrum_variance * problem.scales.typical_weight
            bounds[name] = Deviation(_SD_UNIT * np.sqrt(variance))
        elif isinstance(owner, Matern) and local_name != "angle":
            limits = _MATERN_LIMITS | {"range": (_SHORTEST_RANGE, reach)}
            bounds[name] = Interval(*limits[local_name], "log")
        elif problem.spectrum.parameters[name].domain == "correlation":
            largest = max(_LARGEST_RHO, 1 - 1 / reach)
            bounds[name] = Interval(-largest, largest, "arctanh")
    return bounds
