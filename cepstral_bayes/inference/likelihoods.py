"""Gaussian likelihoods of one grid, each reduced to a log-determinant and a Gram matrix.

The Gram matrix holds the products, under the precision, of a target's `fields`. Sampling,
integrating the coefficients out, least squares and REML all start from those two.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from ..arrays import LOG_2PI
from ..ops.base import Tensor
from ..ops.likelihood import Gram, GramOutputs
from ..ops.weighted import WeightedGramOp
from ..solvers.interface import choose_exact, exact_costs
from ..solvers.weighted import WeightedCells
from ..spectra import Spectrum
from ..spectra.priors import swappable
from .targets.target import ObservedGrid, Target

# Operations in a gradient, past which an exact fit takes longer than one on a torus.
_DEAREST_EXACT = 2.5e9
# Up to this many coefficients, work that grows with their square stays small.
FEW_COEFFICIENTS = 8
MOST_GAPS = 3000  # each is a column of a surrogate's regression
LEAST_OBSERVED = 0.3  # with a smaller share, bands of cosines say little of the likelihood


class GramTerms(NamedTuple):
    """log |Σ| and G = F' Σ⁻¹ F, of shape (1 + k, 1 + k), or approximations to them.

    Σ is the covariance of the observed cells, and F holds the response and the k regressors.
    """

    log_det: Tensor
    gram: Tensor


class Likelihood(Protocol):
    def terms(self, spectrum: Spectrum) -> GramTerms: ...


class ExactLikelihood:
    def __init__(self, target: Target, index: int, requested: str) -> None:
        grid = target.grids[index]
        fields = target.fields(index)
        # Where each site has effects of its own, most fields are zero at any one.
        self._size = len(fields)
        self._used = np.flatnonzero(np.r_[True, fields[1:].any(axis=(1, 2))])
        if len(fields) - len(self._used) > 2 * FEW_COEFFICIENTS:
            fields = fields[self._used]
        self.name = choose_exact(grid.observed, requested, len(fields))
        self.requested = requested
        self.shape = grid.shape
        self.fields = swappable(fields, f"{grid.name}_fields")
        self.observed = swappable(grid.observed, f"{grid.name}_cells")

    def _outputs(self, spectrum: Spectrum) -> GramOutputs:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        return GramOutputs(*Gram(self.name, self.requested)(acf, self.fields, self.observed))

    def terms(self, spectrum: Spectrum) -> GramTerms:
        log_det, gram, *_ = self._outputs(spectrum)
        if self.fields.type.shape[0] < self._size:
            places = (self._used[:, None] * self._size + self._used).ravel()
            gram = (
                pt.zeros(self._size**2)[places].set(gram.ravel()).reshape((self._size, self._size))
            )
        return GramTerms(log_det, gram)

    def solved(self, spectrum: Spectrum) -> Tensor:
        """The precision times the fields, which `terms` works out on its way."""
        return self._outputs(spectrum).solved


class WeightedLikelihood:
    name = "dense"

    def __init__(self, target: Target, index: int) -> None:
        grid = target.grids[index]
        cells = WeightedCells(grid.observed, np.asarray(grid.scale))
        self._gram = WeightedGramOp(cells, target.fields(index)[:, grid.observed].T)
        self._max_lag = grid.shape[0] - 1, grid.shape[1] - 1

    def terms(self, spectrum: Spectrum) -> GramTerms:
        log_det, gram, *_ = self._gram(spectrum._acfs_for_weights(self._max_lag))
        return GramTerms(log_det, gram)


def total_terms(likelihoods: Sequence[Likelihood], spectra: Sequence[Spectrum]) -> GramTerms:
    """The log-determinant and the Gram matrix, summed over the grids."""
    terms = [grid.terms(spectrum) for grid, spectrum in zip(likelihoods, spectra, strict=True)]
    log_dets, grams = zip(*terms, strict=True)
    return GramTerms(reduce(add, log_dets), reduce(add, grams))


def normalising_constant(target: Target) -> float:
    """The part of -2 log p that no parameter changes: n log 2π + 2 `log_scale`, for n cells."""
    return target.count * LOG_2PI + 2 * target.log_scale


def gram_log_likelihood(
    constant: Tensor, deviations: Tensor, log_det: Tensor, gram: Tensor
) -> Tensor:
    """-½ (log |Σ| + c'Gc + constant), where c = (1, -deviations) and G is the Gram matrix."""
    weights = pt.concatenate([np.ones(1), -deviations])
    return -0.5 * (log_det + weights @ gram @ weights + constant)


def exact_likelihoods(target: Target, requested: str) -> list[Any]:
    indices = range(len(target.grids))
    if target.weighted:
        return [WeightedLikelihood(target, index) for index in indices]
    return [ExactLikelihood(target, index, requested) for index in indices]


def exact_cost(target: Target) -> float:
    """The number of operations in an exact gradient, for the grid that needs the most."""
    # A hand-written field's own density solves for its residual alone.
    has_one_solve = bool(target.observed_fields) and not target.collapsed
    fields = 1 if has_one_solve else 1 + target.width
    costs = [exact_costs(grid.observed, fields) for grid in target.grids]
    if target.weighted:
        return max(by_solver["dense"] for by_solver in costs)
    return max((min(by_solver.values()) for by_solver in costs), default=0.0)


def exact_is_affordable(target: Target) -> bool:
    if target.weighted:
        return True  # no other method can take weights
    # On a torus every regressor needs its own solve, so a wide design stays exact for longer.
    dearest = _DEAREST_EXACT * max(1, (1 + target.width) / 10)
    return not target.is_streamed and exact_cost(target) <= dearest


def is_dense_enough(grids: Sequence[ObservedGrid]) -> bool:
    """Whether these grids have few enough gaps for a surrogate that integrates coefficients out."""
    cells = sum(grid.response.size for grid in grids)
    observed = sum(int(grid.observed.sum()) for grid in grids)
    return cells - observed <= MOST_GAPS and observed >= LEAST_OBSERVED * cells
