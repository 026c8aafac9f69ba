"""The Laplace approximation, corrected by Pareto-smoothed importance resampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..log_density import Density
from ..progress import each
from .chains import Chains
from .importance import largest_k, resample, smoothed_weights
from .mode import Mode

_DEGREES_OF_FREEDOM = 20  # fewer would cover a heavier tail, but waste draws on a normal posterior


class _Proposal(NamedTuple):
    log_density: float
    record: Array | None


def laplace_draws(
    function: Density,
    mode: Mode,
    record: Callable[[Any, np.random.Generator], Array],
    shape: tuple[int, int],
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Chains, dict[str, Any]]:
    """Draw from a Student-t at the mode, and resample the draws by their importance weights.

    A proposal is x = mode.point + mode.root @ z, where z is a standard multivariate t with ν
    degrees of freedom in d dimensions. Up to a constant, its log weight is

        log p(x) + (ν + d) / 2 · log(1 + z'z / ν)

    Returns chains of this `shape` (chain, draw), and attributes that say how even the weights are.
    """
    nu = _DEGREES_OF_FREEDOM
    size = len(mode.point)
    count = shape[0] * shape[1]
    z = rng.standard_normal((count, size)) * np.sqrt(nu / rng.chisquare(nu, (count, 1)))

    def evaluate(point: Array) -> _Proposal:
        evaluation = function(point)
        if not np.isfinite(evaluation.value):
            return _Proposal(-np.inf, None)
        try:
            return _Proposal(float(evaluation.value), record(evaluation, rng))
        except np.linalg.LinAlgError:  # so far out that its coefficients cannot be drawn
            return _Proposal(-np.inf, None)

    points = list(mode.point + z @ mode.root.T)
    proposals = list(each(evaluate, points, "Weighing draws", progressbar))
    densities = np.array([proposal.log_density for proposal in proposals])
    log_proposal = -(nu + size) / 2 * np.log1p((z**2).sum(axis=1) / nu)
    weights, k = smoothed_weights(densities - log_proposal)
    picks = resample(weights, count, rng)
    statistics = {
        "lp": densities[picks].reshape(shape),
        "diverging": np.zeros(shape, bool),
    }
    chains = Chains(np.array([proposals[i].record for i in picks]).reshape(*shape, -1), statistics)
    ess = float(1 / np.sum(weights**2))
    return chains, {"pareto_k": k, "importance_ess": ess, "converged": int(k <= largest_k(count))}
