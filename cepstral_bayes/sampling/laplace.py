"""The Laplace approximation, corrected by Pareto-smoothed importance resampling."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..progress import each
from ..solvers.algebra import Array
from .chains import Chains
from .importance import largest_k, resample, smoothed_weights
from .mode import Mode
from .transport import Density

_DEGREES_OF_FREEDOM = 20


def laplace_draws(
    function: Density,
    mode: Mode,
    record: Callable[[Sequence[Array], np.random.Generator], Array],
    shape: tuple[int, int],
    rng: np.random.Generator,
    shown: Any,
) -> tuple[Chains, dict[str, Any]]:
    """Draws (chain, draw) from a Student-t at the mode, resampled; and how even the weights are."""
    nu, size, count = _DEGREES_OF_FREEDOM, len(mode.point), shape[0] * shape[1]
    z = rng.standard_normal((count, size)) * np.sqrt(nu / rng.chisquare(nu, (count, 1)))

    def evaluate(point: Array) -> tuple[float, Array | None]:
        outputs = function(point)
        if not np.isfinite(outputs[0]):
            return -np.inf, None
        try:
            return float(outputs[0]), record(outputs, rng)
        except np.linalg.LinAlgError:  # so far out that its coefficients cannot be drawn
            return -np.inf, None

    points = list(mode.point + z @ mode.root.T)
    densities, records = zip(*each(evaluate, points, "Weighing draws", shown), strict=True)
    log_proposal = -(nu + size) / 2 * np.log1p((z**2).sum(axis=1) / nu)
    weights, k = smoothed_weights(np.array(densities) - log_proposal)
    picks = resample(weights, count, rng)
    statistics = {
        "lp": np.array(densities)[picks].reshape(shape),
        "diverging": np.zeros(shape, bool),
    }
    chains = Chains(np.array([records[i] for i in picks]).reshape(*shape, -1), statistics)
    ess = float(1 / np.sum(weights**2))
    return chains, {"pareto_k": k, "importance_ess": ess, "converged": int(k <= largest_k(count))}
