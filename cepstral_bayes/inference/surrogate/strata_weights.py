"""A collapsed target's point as a draw: its weight, its coefficients and its log-likelihood."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...arrays import Array
from ...ops.tape.function import split
from ...sampling.corrected import WeightedPoint, WeightFunction
from ...solvers.gram import ProjectedGram
from ..coefficients import Coefficients
from ..density import TargetDensity
from ..draw_solver import DrawSolver
from ..evaluation import PosteriorEvaluation
from ..likelihoods import normalising_constant
from ..targets.target import JOINT_LOG_LIKELIHOOD
from .interface import ExactPoint

# The directions that `ProjectedGram` keeps for the response, and for each regressor.
_RESPONSE_DIRECTIONS = 2
_REGRESSOR_DIRECTIONS = 8


class StrataWeights:
    """`ExactWeights`, from the Gram matrix of the response and the regressors."""

    def __init__(self, density: TargetDensity, typical: PosteriorEvaluation) -> None:
        self._density = density
        target = density.target
        self._acfs = [
            target.spectral_function(index, DrawSolver(grid.observed, scale=grid.scale).covariance)
            for index, grid in enumerate(target.grids)
        ]
        self._gram = target.exact_gram()
        self._constant = normalising_constant(target)
        self._gram(self._acfs_at(typical))

    def _acfs_at(self, evaluation: PosteriorEvaluation) -> list[Array]:
        parameters = self._density.parameters(evaluation)
        return [acf(parameters) for acf in self._acfs]

    def exact(self, evaluation: PosteriorEvaluation) -> WeightedPoint:
        """The log weight of a point at which q has this `evaluation`, and how to make its draw.

        One exact solve gives log |Σ| and the Gram matrix, and from them `Coefficients`. The priors
        of p and q cancel, so

            log w = -½ (log |Σ| + deviance + constant) - q's log-likelihood

        The record keeps the same `Coefficients`, so drawing them needs no further solve.
        """
        log_det, gram = self._gram(self._acfs_at(evaluation))
        coefficients = Coefficients(gram, self._density.coefficient_prior(evaluation))
        exact = -0.5 * (log_det + coefficients.deviance + self._constant)
        record = partial(self._density.record_with, evaluation, log_det, coefficients)
        return WeightedPoint(float(exact - evaluation.log_likelihood), record)

    def _projections(self, seen: Sequence[ExactPoint]) -> list[ProjectedGram]:
        """For each grid, a Gram matrix that needs only the solves made at these points."""
        target = self._density.target
        by_grid = [target.fields(index) for index in range(len(target.grids))]
        solves = np.array([one.exact.solves for one in seen])
        solves_by_grid = split(solves, [fields.shape for fields in by_grid])
        typical = self._acfs_at(seen[-1].exact)
        projections = []
        for fields, grid_solves, acf in zip(by_grid, solves_by_grid, typical, strict=True):
            kept = [_RESPONSE_DIRECTIONS] + [_REGRESSOR_DIRECTIONS] * (len(fields) - 1)
            projections.append(ProjectedGram(fields, grid_solves, acf, kept))
        return projections

    def uncorrected(self, seen: Sequence[ExactPoint]) -> WeightFunction:
        projections = self._projections(seen)

        def record(
            evaluation: PosteriorEvaluation, normals: Array, rng: np.random.Generator
        ) -> Array:
            pairs = zip(projections, self._acfs_at(evaluation), strict=True)
            gram = np.sum([projection(acf) for projection, acf in pairs], axis=0)
            coefficients = Coefficients(gram, self._density.coefficient_prior(evaluation))
            # The log-determinant under which the coefficients integrate to the surrogate's value.
            log_det = -2 * evaluation.log_likelihood - coefficients.deviance - self._constant
            return self._density.record_with(evaluation, log_det, coefficients, normals, rng)

        return lambda evaluation: WeightedPoint(0.0, partial(record, evaluation))

    def error(self, evaluation: PosteriorEvaluation, record: Array) -> float:
        log_det, gram = self._gram(self._acfs_at(evaluation))
        values = self._density.unpack(record)
        deviations = self._density.target.deviations_in(values)
        exact = self._density.joint_log_likelihood(log_det, gram, deviations)
        return exact - values[JOINT_LOG_LIKELIHOOD]
