"""Henderson's mixed model equations, which the posterior, REML and the checks all solve."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from ..arrays import Array


class MixedModelEquations:
    """The equations C b = r for k coefficients b, by one Cholesky factor C = L L'.

    With regressors X, a response y, errors of covariance Σ and a prior precision P,

        C = X' Σ⁻¹ X + P    is `precision`, of shape (k, k). It is overwritten.
        r = X' Σ⁻¹ y        is `products`, of shape (k,).

    Given the variances, b is normal with mean C⁻¹ r and covariance C⁻¹.
    """

    def __init__(self, precision: Array, products: Array) -> None:
        self._size = len(products)
        self._whitened = np.zeros(0)  # L⁻¹ r
        self.log_det = 0.0  # of C; infinite if C is not positive definite
        if not self._size:
            return
        # C is symmetric, so its transpose is the same matrix in the order that LAPACK works in.
        self._root, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1, clean=0)
        self._whitened, _ = lapack.dtrtrs(self._root, products, lower=1)
        self.log_det = np.inf if failed else 2 * np.log(self._root.diagonal()).sum()

    @property
    def explained_squares(self) -> float:
        """r' C⁻¹ r, by which the coefficients reduce the response's sum of squares."""
        return float(self._whitened @ self._whitened)

    def draw(self, normals: Array) -> Array:
        """C⁻¹ r + L'⁻¹ z: the draw of the coefficients that these standard normals z make."""
        if not self._size:
            return np.zeros(0)
        coefficients, _ = lapack.dtrtrs(self._root, self._whitened + normals, lower=1, trans=1)
        return coefficients

    def solution(self) -> Array:
        """C⁻¹ r, the mean of the coefficients given the variances."""
        return self.draw(np.zeros(self._size))

    def times_covariance(self, vectors: Array) -> Array:
        """C⁻¹ times vectors (k, ...)."""
        return cho_solve((self._root, True), vectors) if self._size else vectors

    def covariance(self) -> Array:
        """C⁻¹, the covariance (k, k) of the coefficients given the variances."""
        if not self._size:
            return np.zeros((0, 0))
        if self.log_det == np.inf:
            raise np.linalg.LinAlgError("The mixed model equations are singular.")
        inverse, _ = lapack.dpotri(self._root, lower=1)
        return np.tril(inverse) + np.tril(inverse, -1).T
