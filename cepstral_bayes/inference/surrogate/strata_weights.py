"""A surrogate's point as a posterior draw: its weight, its coefficients and its log-likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...ops.function import split
from ...progress import Bar
from ...sampling.corrected import Judge, Judgement
from ...sampling.parallel import in_parallel
from ...solvers.algebra import LOG_2PI, Array
from ...solvers.gram import ProjectedGram
from ..accuracy import CHECKED_DRAWS, LARGEST_ERROR, sd_of, spread
from ..coefficients import Coefficients, ProblemGram
from ..density import JOINT_LOG_LIKELIHOOD
from ..draw_solver import DrawSolver
from ..evaluation import PosteriorEvaluation
from .problem_learner import ProblemLearner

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

    def _acfs_at(self, evaluation: PosteriorEvaluation) -> list[Array]:
        parameters = self._learner.parameters(evaluation)
        return [acf(parameters) for acf in self._acfs]

    def exact(self, evaluation: PosteriorEvaluation) -> Judgement:
        log_det, gram = self._gram(self._acfs_at(evaluation))
        coefficients = Coefficients(gram, self._target.coefficient_prior(evaluation))
        exact = -0.5 * (log_det + coefficients.deviance + self._constant)
        record = partial(self._target.record_with, evaluation, log_det, coefficients)
        return Judgement(float(exact - evaluation.log_likelihood), record)

    def trusting(self) -> Judge:
        """A judge that takes the surrogate's value as exact, and solves nothing."""
        learner, projections = self._learner, []
        typical = self._acfs_at(learner.function(learner.seen[-1].point))
        by_site = list(map(learner.problem.regression.fields, learner.problem.sites))
        seen = np.array([observed.exact.solves for observed in learner.seen])
        seen_by_site = split(seen, [fields.shape for fields in by_site])
        for fields, solves, acf in zip(by_site, seen_by_site, typical, strict=True):
            kept = [_RESPONSE_DIRECTIONS] + [_REGRESSOR_DIRECTIONS] * (len(fields) - 1)
            projections.append(ProjectedGram(fields, solves, acf, kept))

        def record(
            evaluation: PosteriorEvaluation, normals: Array, rng: np.random.Generator
        ) -> Array:
            pairs = zip(projections, self._acfs_at(evaluation), strict=True)
            gram: Any = sum(projection(acf) for projection, acf in pairs)
            coefficients = Coefficients(gram, self._target.coefficient_prior(evaluation))
            # The log-determinant under which the coefficients integrate to the surrogate's value.
            log_det = -2 * evaluation.log_likelihood - coefficients.deviance - self._constant
            return self._target.record_with(evaluation, log_det, coefficients, normals, rng)

        return lambda evaluation: Judgement(0.0, partial(record, evaluation))

    def errors(self, points: Array, records: Array, progressbar: bool) -> list[float]:
        """The exact log-likelihood less that recorded, coefficients included, at some draws."""

        def difference(i: int) -> float:
            log_det, gram = self._gram(self._acfs_at(self._learner.function(points[i])))
            recorded = self._target.unpack(records[i])[JOINT_LOG_LIKELIHOOD]
            return self._target.joint(log_det, gram, self._target.deviations(records[i])) - recorded

        return measured_errors(difference, len(points), self._learner.cores, progressbar)


def measured_errors(
    error_at: Callable[[int], float], count: int, cores: int, progressbar: bool
) -> list[float]:
    """At some of `count` draws.

    Half as many serve if their sd is under half the limit: at the limit, 1 sample in 150 is.
    """
    chosen = spread(count, CHECKED_DRAWS).tolist()
    with Bar("Measuring the error", progressbar) as bar:
        errors = in_parallel(error_at, chosen[::2], cores, bar)
        if len(chosen) < CHECKED_DRAWS or not sd_of(errors) <= LARGEST_ERROR / 2:
            errors += in_parallel(error_at, chosen[1::2], cores, bar)
    return errors
