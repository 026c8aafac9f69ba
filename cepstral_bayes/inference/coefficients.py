"""The regression coefficients given the covariance: integrating them out, and drawing them."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..arrays import Array, Cells
from ..ops.base import Tensor
from ..ops.likelihood import Evidence
from ..regression.equations import MixedModelEquations
from ..regression.priors import CoefficientPrior
from ..solvers.gram import ExactGram, add_block
from ..solvers.interface import choose_exact
from ..solvers.weighted import WeightedGram
from .targets.target import ObservedGrid


class Coefficients(MixedModelEquations):
    """The normal distribution of the k coefficients b, given the covariance's parameters.

    Their prior is N(0, V), since b is measured from its prior mean. `gram` is G = F' Σ⁻¹ F, of
    shape (1 + k, 1 + k), where F = (y, X) holds the response and the regressors, and Σ is the
    covariance of the observed cells. With

        C = Gxx + V⁻¹    and    r = Gxy,

    b is N(C⁻¹ r, C⁻¹), from which `draw` takes a value. Once b is integrated out, `deviance`
    replaces the response's quadratic form in -2 log p:

        deviance = Gyy - r' C⁻¹ r + log |C| + log |V|
    """

    def __init__(self, gram: Array, prior: CoefficientPrior) -> None:
        self.gram = gram
        self.prior = prior
        precision = gram[1:, 1:].copy()
        log_det_of_prior = prior.add_precision(precision)
        super().__init__(precision, gram[1:, 0])
        self.deviance = gram[0, 0] + (log_det_of_prior + self.log_det - self.explained_squares)


class _GridGram(NamedTuple):
    of_acf: ExactGram | WeightedGram
    to_coordinates: Array | None  # from its columns, if any effects are related
    places: Cells  # among the rows of the whole matrix


class SummedGram:
    """The exact log-determinant and Gram matrix of a target's fields, given each grid's acf.

    Related effects are seen in other coordinates, which `to_coordinates` gives. A variety's column
    is sparse and its coordinate's is not, so the `fields` are those of the varieties.
    """

    def __init__(
        self,
        grids: Sequence[ObservedGrid],
        fields: Iterable[Array],
        requested: str,
        to_coordinates: Callable[[Array], Array] | None = None,
    ) -> None:
        self._grids = []
        for grid, columns in zip(grids, fields, strict=True):
            used = np.flatnonzero(np.r_[True, columns[1:].any(axis=(1, 2))])
            gram: ExactGram | WeightedGram
            if grid.scale is None:
                method = choose_exact(grid.observed, requested, len(used))
                gram = ExactGram(columns[used], grid.observed, method)
            else:
                gram = WeightedGram(columns[used], grid.observed, grid.scale)
            if to_coordinates is None:
                self._size = len(columns)
                self._grids.append(_GridGram(gram, None, used))
                continue
            units = (np.arange(len(columns))[:, None] == used).astype(float)
            basis = np.vstack([units[:1], to_coordinates(units[1:])])
            reached = np.flatnonzero(basis.any(axis=1))
            self._size = len(basis)
            self._grids.append(_GridGram(gram, basis[reached], reached))

    def __call__(self, acfs: Sequence[Array]) -> tuple[float, Array]:
        """log |Σ| and the Gram matrix F' Σ⁻¹ F (1 + k, 1 + k), each summed over the grids."""
        log_det = 0.0
        total = np.zeros((0, 0))
        for grid, acf in zip(self._grids, acfs, strict=True):
            grid_log_det, gram = grid.of_acf(acf)
            log_det += grid_log_det
            if grid.to_coordinates is not None:
                gram = grid.to_coordinates @ gram @ grid.to_coordinates.T
            if not len(total) and len(gram) == self._size:
                total = gram
                continue
            if not len(total):
                total = np.zeros((self._size, self._size))
            add_block(gram, grid.places, total)
        return log_det, total


def with_precision(gram: Tensor, prior: CoefficientPrior, flat: int = 0) -> tuple[Tensor, Tensor]:
    """The Gram matrix (1 + k, 1 + k) with V⁻¹ added to its block Gxx, and log |V|.

    V is the prior covariance of the coefficients. The first `flat` of them have no prior, and are
    left out of V.
    """
    correlated = [places.ravel() for places, _ in prior.correlated]
    count = prior.places[-1].max() + 1 if prior.places else flat
    alone = np.setdiff1d(np.arange(flat, count), np.concatenate([[-1], *correlated]))
    gram = gram[alone + 1, alone + 1].inc(1 / prior.variances[alone])
    log_det = pt.log(prior.variances[alone]).sum()
    for places, covariance in prior.correlated:
        rows, cols = (index.ravel() + 1 for index in np.broadcast_arrays(places[:, None], places))
        # A singular covariance gives NaN, which any sampler rejects, where `inv` would raise.
        root = pt.linalg.cholesky(covariance)
        whitening = pt.linalg.solve_triangular(root, np.eye(len(places)), lower=True)
        gram = gram[rows, cols].inc(pt.repeat((whitening.T @ whitening).ravel(), places.shape[1]))
        log_det += 2 * places.shape[1] * pt.log(pt.diagonal(root)).sum()
    return gram, log_det


def integrated(normal: Tensor) -> Tensor:
    """The deviance Nyy - Nyx Nxx⁻¹ Nxy + log |Nxx|, where N is `normal`, (1 + k, 1 + k).

    This is `Evidence` under flat priors. Any prior precision must already be in Nxx.
    """
    # Any variances give the same result, and these keep the equations well conditioned.
    variances = disconnected_grad(1 / pt.diagonal(normal)[1:])
    places = pt.arange(1, normal.shape[0])
    deviance, *_ = Evidence()(normal[places, places].inc(-1 / variances), variances)
    return deviance - pt.log(variances).sum()


def evidence(gram: Tensor, prior: CoefficientPrior) -> Tensor:
    """`Coefficients.deviance`, as a tensor."""
    if not prior.correlated:
        deviance, *_ = Evidence()(gram, prior.variances)
        return deviance
    normal, log_det = with_precision(gram, prior)
    return integrated(normal) + log_det
