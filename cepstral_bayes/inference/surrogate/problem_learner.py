"""The `Learner` of a problem, whose regression is integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...ops.base import Tensor
from ...regression.priors import CoefficientPrior
from ...solvers.algebra import Array
from ..accuracy import require_precision, roughness_at
from ..density import Target, gaussian_log_likelihood
from ..evaluation import PosteriorEvaluation
from ..likelihoods import FEW_COEFFICIENTS, exact_cost
from ..methods.exact import Exact
from ..targets.formula_graph import Priors
from .learner import Learner, NoStartError
from .strata import SurrogateDensity

# Cosines leak, so a field whose `roughness_at` seems this small may be too smooth for doubles.
# Where a gradient takes few operations, the exact mode tells.
_VERY_SMOOTH = 1e-4
_CHEAP = 1e8


class ProblemLearner(Learner):
    target: Target
    surrogate: SurrogateDensity

    def __init__(self, method: Exact, cores: int, rng: np.random.Generator) -> None:
        self.problem = problem = method.problem
        self.narrow = problem.design.width <= FEW_COEFFICIENTS and not problem.weighted
        surrogate = SurrogateDensity(problem)
        target = Target(problem, surrogate.log_likelihood, whole_product=False)

        def exact(priors: Priors) -> dict[str, Tensor]:
            value = gaussian_log_likelihood(problem, method.likelihoods, priors)["log_likelihood"]
            if not self.narrow:
                return {"log_likelihood": value}
            sites = zip(method.likelihoods, priors.spectra, strict=True)
            solves = [likelihood.solved(spectrum).ravel() for likelihood, spectrum in sites]
            return {"log_likelihood": value, "solves": pt.concatenate(solves)}

        super().__init__(
            target=target,
            surrogate=surrogate,
            function=target.function,
            exact=Target(problem, exact, whole_product=False).function,
            behind_v=np.arange(target.size),
            cost=exact_cost(problem),
            cores=cores,
        )
        mode = self.place_base()
        parameters = self.parameters(self.function(mode.point))
        require_precision(problem, parameters)
        if self.cost < _CHEAP and roughness_at(problem, parameters) < _VERY_SMOOTH:
            method.require_precision_at_mode()
        self.start_pilots(mode, rng)

    def parameters(self, evaluation: PosteriorEvaluation) -> Array:
        return self.target.flat_parameters(self.target.parameters_at(evaluation))

    def _prepare(self, start: Array) -> None:
        if not self.target.coefficient_prior(self.target.function(start)).variances.all():
            raise NoStartError

    def _move_base(self, points: Any) -> None:
        evaluations = [self.function(point) for point in points]
        priors = [self.target.coefficient_prior(evaluation) for evaluation in evaluations]
        f = np.exp(np.log([evaluation.f for evaluation in evaluations]).mean(axis=0))
        self.surrogate.move_base(f, CoefficientPrior.mean_of(priors))
