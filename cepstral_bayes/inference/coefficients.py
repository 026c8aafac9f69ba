"""The regression coefficients given the covariance: integrating them out, and drawing them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.linalg import cho_solve, lapack

from ..ops.base import Tensor
from ..ops.likelihood import Evidence
from ..problem.problem import Problem
from ..regression.priors import CoefficientPrior
from ..solvers.algebra import Array, Cells
from ..solvers.gram import ExactGram, add_block
from ..solvers.interface import choose_exact
from ..solvers.weighted import WeightedGram


class Coefficients:
    """From their prior and the Gram matrix of (response, regressors).

    `deviance` replaces the response's quadratic form in -2 log p once they are integrated out.
    """

    def __init__(self, gram: Array, prior: CoefficientPrior) -> None:
        self.gram, self.prior = gram, prior
        self._centre, self.deviance = np.zeros(0), gram[0, 0]
        if len(gram) == 1:
            return
        precision = gram[1:, 1:].copy()
        log_det = prior.add_precision(precision)
        # Symmetric, so its transpose is the same matrix in the order that LAPACK works in.
        self._root, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1, clean=0)
        self._centre, _ = lapack.dtrtrs(self._root, gram[1:, 0], lower=1)
        log_det += np.inf if failed else 2 * np.log(self._root.diagonal()).sum()
        self.deviance += log_det - self._centre @ self._centre

    def draw(self, normals: Array) -> Array:
        """The draw that these standard normals make."""
        if not len(self._centre):
            return np.zeros(0)
        deviations, _ = lapack.dtrtrs(self._root, self._centre + normals, lower=1, trans=1)
        return deviations

    def times_covariance(self, vectors: Array) -> Array:
        return cho_solve((self._root, True), vectors) if len(self._centre) else vectors


class _SiteGram(NamedTuple):
    of_acf: ExactGram | WeightedGram
    to_coordinates: Array | None  # from its columns, if any effects are related
    places: Cells  # among the rows of the whole matrix


class ProblemGram:
    """The exact log-determinant and Gram matrix of `Regression.fields`, given each site's acf.

    A variety's column is sparse and its coordinate's is not, so products are taken of the first.
    """

    def __init__(self, problem: Problem, requested: str = "auto") -> None:
        regression, self._sites = problem.regression, []
        for site in problem.sites:
            fields = regression.fields(site, coordinates=False)
            used = np.flatnonzero(np.r_[True, fields[1:].any(axis=(1, 2))])
            units = (np.arange(len(fields))[:, None] == used).astype(float)
            basis = np.vstack([units[:1], regression.to_coordinates(units[1:])])
            reached, self._size = np.flatnonzero(basis.any(axis=1)), len(basis)
            related = any(group.kinship for group in regression.groups)
            gram: ExactGram | WeightedGram
            if site.scale is None:
                method = choose_exact(site.observed, requested, len(used))
                gram = ExactGram(fields[used], site.observed, method)
            else:
                gram = WeightedGram(fields[used], site.observed, site.scale)
            self._sites.append(_SiteGram(gram, basis[reached] if related else None, reached))

    def __call__(self, acfs: Sequence[Array]) -> tuple[float, Array]:
        log_det, total = 0.0, np.zeros((0, 0))
        for site, acf in zip(self._sites, acfs, strict=True):
            site_log_det, gram = site.of_acf(acf)
            log_det += site_log_det
            if site.to_coordinates is not None:
                gram = site.to_coordinates @ gram @ site.to_coordinates.T
            if not len(total) and len(gram) == self._size:
                total = gram
                continue
            if not len(total):
                total = np.zeros((self._size, self._size))
            add_block(gram, site.places, total)
        return log_det, total


def with_precision(gram: Tensor, prior: CoefficientPrior, flat: int = 0) -> tuple[Tensor, Tensor]:
    """The Gram matrix plus the prior's precision, and the prior's log-determinant.

    The first `flat` coefficients have no prior.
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
    """`Evidence` under flat priors: the least sum of squares plus the log-determinant."""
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
