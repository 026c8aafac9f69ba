"""A surrogate's point as a posterior draw: its weight, its coefficients and its log-likelihood."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..progress import Bar
from ..sampling.corrected import Judge, Verdict
from ..sampling.parallel import in_parallel
from ..solvers.algebra import LOG_2PI, Array
from ..solvers.gram import ProjectedGram
from .accuracy import CHECKED_DRAWS, LARGEST_ERROR, sd_of, spread
from .coefficients import Coefficients, ProblemGram
from .draw_solver import DrawSolver
from .surrogate_learning import Values
from .surrogate_problem import ProblemLearner

# The directions that `ProjectedGram` keeps for the response, and for each regressor.
_RESPONSE_DIRECTIONS = 2
_REGRESSOR_DIRECTIONS = 8


class Judges:
    def __init__(self, learner: ProblemLearner, exact_solver: str) -> None:
        self._learner, self._target, problem = learner, learner.target, learner.problem
        self._acfs = [
            problem.spectral_function(i, DrawSolver(site.observed, scale=site.scale).covariance)
            for i, site in enumerate(problem.sites)
        ]
        self._gram = ProblemGram(problem, exact_solver)
        self._constant = problem.count * LOG_2PI
        # This loads the kernels before any fork.
        _, gram = self._gram(self._acfs_at(learner.function(learner.seen[-1].point)))
        self.coefficients = len(gram) - 1

    def _acfs_at(self, outputs: Sequence[Array]) -> list[Array]:
        parameters = self._learner.parameters(outputs)
        return [acf(parameters)[0] for acf in self._acfs]

    def exact(self, outputs: Sequence[Array]) -> Verdict:
        log_det, gram = self._gram(self._acfs_at(outputs))
        coefficients = Coefficients(gram, self._target.coefficient_prior(outputs))
        exact = -0.5 * (log_det + coefficients.deviance + self._constant)
        record = partial(self._target.record_with, outputs, log_det, coefficients)
        return Verdict(float(exact - Values(*outputs).log_likelihood), record)

    def trusting(self) -> Judge:
        """A judge that takes the surrogate's value as exact, and solves nothing."""
        learner, projections = self._learner, []
        typical = self._acfs_at(learner.function(learner.seen[-1].point))
        for i, fields in enumerate(map(learner.problem.regression.fields, learner.problem.sites)):
            kept = [_RESPONSE_DIRECTIONS] + [_REGRESSOR_DIRECTIONS] * (len(fields) - 1)
            solves = np.array([one.solves[i] for one in learner.seen])
            projections.append(ProjectedGram(fields, solves, typical[i], kept))

        def record(outputs: Sequence[Array], normals: Array, rng: np.random.Generator) -> Array:
            pairs = zip(projections, self._acfs_at(outputs), strict=True)
            gram: Any = sum(projection(acf) for projection, acf in pairs)
            coefficients = Coefficients(gram, self._target.coefficient_prior(outputs))
            # The log-determinant under which the coefficients integrate to the surrogate's value.
            log_det = -2 * Values(*outputs).log_likelihood - coefficients.deviance - self._constant
            return self._target.record_with(outputs, log_det, coefficients, normals, rng)

        return lambda outputs: Verdict(0.0, partial(record, outputs))

    def errors(self, points: Array, records: Array, shown: Any) -> list[float]:
        """The exact log-likelihood less that recorded, coefficients included, at some draws."""

        def difference(i: int) -> float:
            terms = self._gram(self._acfs_at(self._learner.function(points[i])))
            return self._target.joint(*terms, self._target.deviations(records[i])) - records[i, -1]

        return measured_errors(difference, len(points), self._learner.cores, shown)


def measured_errors(
    error_at: Callable[[int], float], count: int, cores: int, shown: Any
) -> list[float]:
    """At some of `count` draws.

    Half as many serve if their sd is under half the limit: at the limit, 1 sample in 150 is.
    """
    chosen = spread(count, CHECKED_DRAWS).tolist()
    with Bar("Measuring the error", shown) as bar:
        errors = in_parallel(error_at, chosen[::2], cores, bar)
        if len(chosen) < CHECKED_DRAWS or not sd_of(errors) <= LARGEST_ERROR / 2:
            errors += in_parallel(error_at, chosen[1::2], cores, bar)
    return errors
