"""How the free variables of a PyMC model lie in the one vector that a sampler moves."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from ..arrays import Array, Cells
from ..ops.base import Tensor
from ..ops.tape.function import Function, split
from ..ops.user_graphs import like, lowered, plain
from ..spectra.integrals import values_of

Transforms = Mapping[Tensor, Transform | None]


def initial_values(
    model: pm.Model, variables: Sequence[Tensor], transforms: Transforms, transformed: bool
) -> list[Array]:
    """Where PyMC would start these variables, without jitter."""
    if not variables:
        return []
    expressions = make_initial_point_expression(
        free_rvs=variables,
        rvs_to_transforms=transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=transformed,
    )
    return values_of(lowered(expressions))


def flattened(arrays: Sequence[Array]) -> Array:
    """The arrays end to end, as one vector of floats. There may be none."""
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)]).astype(float)


def pieces_of(
    vector: Tensor, variables: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]
) -> dict[Tensor, Tensor]:
    """A piece of the vector to stand in for each variable."""
    pieces = {}
    for variable, piece, shape in zip(variables, split(vector, shapes), shapes, strict=True):
        pieces[variable] = like(variable, pt.specify_shape(piece, shape))
    return pieces


class PointLayout:
    """A *point* holds these variables end to end, each on the scale of its transform."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Tensor], transforms: Transforms
    ) -> None:
        self.model = model
        self.variables = list(variables)
        self.transforms = transforms
        starts = initial_values(model, variables, transforms, transformed=True)
        shapes = [start.shape for start in starts]
        self._start = flattened(starts)
        self.size = len(self._start)
        self.point = pt.tensor("point", shape=(self.size,))
        self._places = dict(zip(variables, split(np.arange(self.size), shapes), strict=True))
        value_variables = [model.rvs_to_values[variable] for variable in variables]
        self._pieces = pieces_of(self.point, value_variables, shapes)

    def start(self) -> Array:
        """The point at the priors' centres, or at the initial values that a user gave."""
        return self._start.copy()

    def of_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of the model's variables, as tensors of PyMC's value variables."""
        return replace_rvs_by_values(
            tensors, rvs_to_values=self.model.rvs_to_values, rvs_to_transforms=self.transforms
        )

    def values_at_point(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of PyMC's value variables, as tensors of `point`."""
        return lowered(clone_replace(list(tensors), self._pieces))

    def at_point(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of the model's variables, as tensors of `point`."""
        return self.values_at_point(self.of_values(tensors))

    def log_terms(self, variables: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """What each variable or potential adds to the log-density, with its transform's Jacobian.

        The terms are scalar tensors of PyMC's value variables.
        """
        potentials = [variable for variable in variables if variable in self.model.potentials]
        random = [variable for variable in variables if variable not in potentials]
        terms = self.of_values(potentials)
        if random:
            terms += transformed_conditional_logp(
                random, rvs_to_values=self.model.rvs_to_values, rvs_to_transforms=self.transforms
            )
        sums = [plain(term).sum() for term in terms]
        return dict(zip([*potentials, *random], sums, strict=True))

    def places_of(self, variable: Tensor) -> Cells:
        """Where a variable lies in a point."""
        return np.ravel(self._places[variable])

    def places(self, is_chosen: Callable[[Tensor], bool]) -> Cells:
        """Where the chosen variables lie in a point."""
        parts = [self.places_of(variable) for variable in self.variables if is_chosen(variable)]
        return np.concatenate([np.zeros(0, int), *parts])

    def places_behind(self, tensors: Sequence[Tensor]) -> Cells:
        """The coordinates that these tensors of the model's variables depend on."""
        used = set(ancestors(self.of_values(tensors)))
        return self.places(lambda variable: self.model.rvs_to_values[variable] in used)

    def point_of(self, values: Mapping[str, Array]) -> Array:
        """The point at which the variables have these values, which are given by name."""
        return self._transform(flattened([values[variable.name] for variable in self.variables]))

    @cached_property
    def untransformed_start(self) -> list[Array]:
        """Each variable's own value at `start`."""
        return initial_values(self.model, self.variables, self.transforms, transformed=False)

    @cached_property
    def _transform(self) -> Function:
        shapes = [start.shape for start in self.untransformed_start]
        values = pt.tensor("values", shape=(sum(map(math.prod, shapes)),))
        parts = [pt.zeros(0)]
        for variable in self.variables:
            transform = self.transforms[variable]
            part = variable
            if transform is not None:
                part = transform.forward(variable, *variable.owner.inputs)
            parts.append(plain(part).ravel())
        point = clone_replace(pt.concatenate(parts), pieces_of(values, self.variables, shapes))
        return Function(values, *lowered([point]))
