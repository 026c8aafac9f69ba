"""What the learner and the runs need of a surrogate, whichever base it has."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ...arrays import Array, Cells
from ...ops.base import Tensor
from ...ops.tape.function import Differentiated
from ...sampling.corrected import WeightedPoint, WeightFunction
from ..density import TargetDensity
from ..evaluation import PosteriorEvaluation
from .correction import Base, Correction, VarianceBlock


class NoStartError(Exception):
    """The priors' centre has a variance of 0. Exact gradients may start there, or say why not."""


class ExactPoint(NamedTuple):
    """A point at which an exact value and gradient were taken."""

    point: Array
    exact: PosteriorEvaluation


class ExactWeights(Protocol):
    """Turns a point of the surrogate q into a draw from the posterior p."""

    def exact(self, evaluation: PosteriorEvaluation) -> WeightedPoint:
        """The weight p / q, from one exact value. The `evaluation` is that of q."""

    def uncorrected(self, seen: Sequence[ExactPoint]) -> WeightFunction:
        """A function that takes q's value as exact, and so needs no solve."""

    def error(self, evaluation: PosteriorEvaluation, record: Array) -> float:
        """The exact log-likelihood of an uncorrected draw, less the one in its record."""


class Surrogate(Protocol):
    """An approximate log-posterior: a base in some variances v, plus a fitted correction.

    The base and the correction are data of `density`, so a refit changes no graph.
    """

    density: TargetDensity
    exact: Differentiated  # the density that it stands in for, on the same points
    behind_v: Cells  # the coordinates that v depends on
    cost: float  # operations in an exact gradient
    may_skip_correction: bool  # whether its error can be made small enough for that

    @property
    def base(self) -> Base: ...

    @property
    def degrees_of_freedom(self) -> Array:
        """Roughly the degrees of freedom that the data have for each variance in v."""

    def place_first_base(self, start: Array) -> None:
        """Fit a base from which to start the search for the mode, or raise `NoStartError`."""

    def move_base(self, points: Array) -> None:
        """Make the base right near the centre of these points."""

    def settings(self, correction: Correction | None = None) -> dict[Tensor, Any]:
        """The data under which `density` has the present base, and this correction."""

    def without_data(self) -> dict[Tensor, Any]:
        """The data under which `density` gives the same v, and none of `base` or the correction."""

    def blocks(self) -> list[VarianceBlock]:
        """The parts of v that the correction treats as nearly independent."""

    def weights(self, typical: PosteriorEvaluation) -> ExactWeights:
        """The weights. An exact value at `typical` loads their kernels before any fork."""
