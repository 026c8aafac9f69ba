"""A model's priors as densities of plain arrays, for `reweighting`."""

from collections.abc import Collection
from typing import NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from ..inference.targets.formula_graph import prior_model
from ..model.own_priors import has_own_transform, usual_transform
from ..ops.base import Tensor
from ..ops.tape.function import Function
from ..ops.user_graphs import plain
from ..posterior.graphs import as_function_of_draw, log_priors
from ..problem.problem import Problem
from ..spectra.integrals import values_of

# Each free variable's values (points, ...).
Points = dict[str, Array]
_COEFFICIENTS = "beta"  # all of a problem's centred coefficients go under this key


class Bounds(NamedTuple):
    lower: Array
    upper: Array


class PriorChange(Protocol):
    """One side of a change of priors: the fitted priors, or the other ones.

    `points` gives every free variable. The other methods give only the variables whose priors may
    have changed.
    """

    def points(self, draws: xr.Dataset) -> Points: ...

    def log_densities(self, points: Points, parents: Points | None = None) -> Points:
        """Each element's log prior density, with the prior's own parameters from `parents`."""

    def centres(self, parents: Points) -> Points:
        """One point, in the middle of each prior, given the first of the `parents`."""

    def bounds(self) -> dict[str, Bounds]: ...


def _as_draws(values: Points) -> xr.Dataset:
    draws = xr.Dataset()
    for name, points in values.items():
        dims = [f"{name}_{axis}" for axis in range(points.ndim - 1)]
        draws[name] = ("chain", "draw", *dims), points[None]
    return draws


class ModelPriors:
    """The priors of the named variables in a PyMC model, as a `PriorChange`."""

    def __init__(self, model: pm.Model, names: Collection[str]) -> None:
        self._model = model
        self._variables = [rv for rv in model.free_RVs if rv.name in names]

    def points(self, draws: xr.Dataset) -> Points:
        return {rv.name: np.concatenate(draws[rv.name].values) for rv in self._model.free_RVs}

    def log_densities(self, points: Points, parents: Points | None = None) -> Points:
        parent_values = None if parents is None else _as_draws(parents)
        by_name = log_priors(self._model, _as_draws(points), parent_values, self._variables)
        return {name: values[0] for name, values in by_name.items()}

    def centres(self, parents: Points) -> Points:
        middles = list(map(support_point, self._variables))
        # A mixture's support point takes its shape from the components. Their values do not matter.
        vector, values, middles = as_function_of_draw(self._model, _as_draws(parents), middles)
        by_name = Function(vector, middles)(values[0])
        return {rv.name: middle[None] for rv, middle in zip(self._variables, by_name, strict=True)}

    def draws(self, count: int) -> Points:
        """Draw from the priors, with a fixed seed so that every call gives the same values."""
        with np.errstate(all="ignore"):
            drawn = [
                pm.draw(plain(rv), count, random_seed=0, mode="FAST_COMPILE")
                for rv in self._variables
            ]
        return {rv.name: values for rv, values in zip(self._variables, drawn, strict=True)}

    @staticmethod
    def _ends(rv: Tensor) -> Tensor:
        """The two ends (2, ...) of the support: the usual transform's images of -inf and inf."""
        line = pt.constant(np.reshape([-np.inf, np.inf], (2, *[1] * rv.ndim)))
        transform = usual_transform(rv)
        return line if transform is None else transform.backward(line, *rv.owner.inputs)

    def bounds(self) -> dict[str, Bounds]:
        ends = values_of(list(map(self._ends, self._variables)))
        return {
            rv.name: Bounds(*np.sort(both, axis=0))
            for rv, both in zip(self._variables, ends, strict=True)
        }

    def has_plain_support(self) -> bool:
        """Whether each variable's elements range freely between fixed bounds."""
        for rv in self._variables:
            if rv.owner.op.ndim_supp or not rv.dtype.startswith("float"):
                return False
            if has_own_transform(self._model, rv):
                return False
            if any(v in self._model.basic_RVs for v in ancestors([self._ends(rv)])):
                return False
        return True


class ProblemPriors:
    """The priors of a `Problem`, as a `PriorChange`.

    The coefficients are one vector here, even where their priors split them into several variables.
    """

    def __init__(self, problem: Problem) -> None:
        model = prior_model(problem)
        self._regression = problem.regression
        self._all_shapes = {rv.name: rv.type.shape for rv in model.free_RVs}
        self._priors = ModelPriors(model, self._all_shapes)
        # Each variable that holds coefficients, and their positions.
        positions: np.ndarray = np.arange(len(self._regression.terms))
        self._places: dict[str, np.ndarray] = self._regression.free_values(positions)
        self.shapes = {n: shape for n, shape in self._all_shapes.items() if n not in self._places}

    def points(self, draws: xr.Dataset) -> Points:
        centred = self._regression.centre(np.concatenate(draws["beta"].values))
        others = {name: np.concatenate(draws[name].values) for name in self.shapes}
        return others | {_COEFFICIENTS: centred}

    def _joined(self, by_variable: Points, count: int) -> Points:
        """Gather the variables that hold coefficients into one array (count, terms)."""
        coefficients = np.empty((count, len(self._regression.terms)))
        for name, places in self._places.items():
            coefficients[:, places] = by_variable[name]
        return {name: by_variable[name] for name in self.shapes} | {_COEFFICIENTS: coefficients}

    def _by_variable(self, points: Points) -> Points:
        others = {name: points[name] for name in self.shapes}
        return others | self._regression.free_values(points[_COEFFICIENTS])

    def log_densities(self, points: Points, parents: Points | None = None) -> Points:
        parent_values = None if parents is None else self._by_variable(parents)
        by_name = self._priors.log_densities(self._by_variable(points), parent_values)
        return self._joined(by_name, len(points[_COEFFICIENTS]))

    def centres(self, parents: Points) -> Points:
        return self._joined(self._priors.centres(self._by_variable(parents)), 1)

    def bounds(self) -> dict[str, Bounds]:
        ends = {
            name: np.broadcast_to(both, (2, *self._all_shapes[name]))
            for name, both in self._priors.bounds().items()
        }
        return {name: Bounds(*both) for name, both in self._joined(ends, 2).items()}
