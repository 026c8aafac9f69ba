"""The regression coefficients' conditional, given the covariance."""

import numpy as np
from scipy.linalg import lapack

from ..solvers.algebra import Array


class Coefficients:
    """From zero-mean Normal priors and the Gram matrix of (response, regressors).

    `deviance` replaces the response's quadratic form in -2 log p once they are integrated out.
    """

    def __init__(self, gram: Array, variances: Array) -> None:
        self._sds, self._centre, self.deviance = np.sqrt(variances), np.zeros(0), gram[0, 0]
        if not len(variances):
            return
        precision = gram[1:, 1:] + np.diag(1 / variances)
        # Symmetric, so its transpose is the same matrix in the order that LAPACK works in.
        self._root, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1, clean=0)
        self._centre = lapack.dtrtrs(self._root, gram[1:, 0], lower=1)[0]
        log_det = np.inf if failed else 2 * np.log(np.diag(self._root) * self._sds).sum()
        self.deviance += log_det - self._centre @ self._centre

    def draw(self, rng: np.random.Generator) -> Array:
        if not len(self._sds):
            return np.zeros(0)
        white = self._centre + rng.standard_normal(len(self._sds))
        return lapack.dtrtrs(self._root, white, lower=1, trans=1)[0]
