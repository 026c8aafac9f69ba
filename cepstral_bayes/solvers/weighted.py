"""Fields whose variance differs from cell to cell."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Array, Cells, Mask
from .interface import Conditional, Solver


class WeightedCells:
    """Some cells of a grid, whose covariance is C = C0 + S C1 S.

    C0 and C1 are the stationary covariances of acfs[0] and acfs[1], where `acfs` has shape
    (2, 2 rows - 1, 2 cols - 1). The diagonal matrix S holds each cell's scale.
    """

    def __init__(self, cells: Mask, scale: Array) -> None:
        self.cells = cells
        self._scale = scale[cells]
        rows, cols = np.nonzero(cells)
        self._acf_shape = (2 * cells.shape[0] - 1, 2 * cells.shape[1] - 1)
        places = (rows * self._acf_shape[1] + cols).astype(np.int32)
        self._zero_lag = self._acf_shape[0] * self._acf_shape[1] // 2
        # For each pair of cells, this is the position of their lag in the flattened acf.
        self.lags = places[:, None] - places + self._zero_lag

    def covariance(self, acfs: Array) -> Array:
        unscaled, scaled = acfs.reshape(2, -1)
        matrix = unscaled.take(self.lags)
        if np.count_nonzero(scaled) == 1:  # white noise
            matrix[np.diag_indices_from(matrix)] += scaled[self._zero_lag] * self._scale**2
        else:
            matrix += scaled.take(self.lags) * np.outer(self._scale, self._scale)
        return matrix

    def gradient(self, by_covariance: Array) -> Array:
        """Turn a gradient G with respect to C into the gradient with respect to the two acfs.

        The result stacks the lag sums of G and the lag sums of S G S.
        """
        parts = by_covariance, by_covariance * np.outer(self._scale, self._scale)
        sums = [np.bincount(self.lags.ravel(), p.ravel(), 2 * self._zero_lag + 1) for p in parts]
        return np.reshape(sums, (2, *self._acf_shape))

    def root(self, acfs: Array) -> Array:
        """The covariance's lower Cholesky factor."""
        root, failed = linalg.lapack.dpotrf(self.covariance(acfs).T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(root.diagonal()).all():
            raise np.linalg.LinAlgError("The covariance is singular to working precision.")
        return root


def inverse_from(root: Array) -> Array:
    """Return (L L')^-1, given the lower Cholesky factor L."""
    lower = linalg.lapack.dpotri(root, lower=1)[0]
    return lower + lower.T - np.diag(lower.diagonal())


class WeightedGram:
    """A function from the two acfs of `WeightedCells` to log det C and Y Q Y', like `ExactGram`."""

    def __init__(self, fields: Array, observed: Mask, scale: Array) -> None:
        self._cells = WeightedCells(observed, scale)
        self._columns = fields[:, observed].T

    def __call__(self, acfs: Array) -> tuple[float, Array]:
        try:
            root = self._cells.root(acfs)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros((self._columns.shape[1],) * 2)
        white = linalg.solve_triangular(root, self._columns, lower=True, check_finite=False)
        return 2 * float(np.log(root.diagonal()).sum()), white.T @ white


class WeightedSolver:
    """A `Solver` that uses dense algebra on the covariance of `WeightedCells`."""

    def __init__(self, acfs: Array, observed: Mask, scale: Array) -> None:
        self._acfs = acfs
        self._observed = observed
        self._scale = scale

    @cached_property
    def _root(self) -> Array:
        return WeightedCells(self._observed, self._scale).root(self._acfs)

    @cached_property
    def _whole(self) -> WeightedCells:
        return WeightedCells(np.ones(self._observed.shape, bool), self._scale)

    @cached_property
    def _whole_root(self) -> Array:
        return self._root if self._observed.all() else self._whole.root(self._acfs)

    @cached_property
    def _gap_rows(self) -> Array:
        """The covariances (m, n) of the gaps with all cells."""
        if self._observed.all():
            return np.zeros((0, self._observed.size))
        return self._whole.covariance(self._acfs)[~self._observed.ravel()]

    def solve(self, fields: Array) -> Array:
        solved = np.zeros(fields.shape)
        columns = fields[:, self._observed].T
        solved[:, self._observed] = linalg.cho_solve((self._root, True), columns).T
        return solved

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, self._observed.size))
        return (noise @ self._whole_root.T).reshape(count, *self._observed.shape)

    def conditional_mean(self, field: Array) -> Array:
        mean = field.copy()
        mean[~self._observed] = self._gap_rows @ self.solve(field[None]).ravel()
        return mean

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        """Give a gap s the mean c' Q y and the variance Var(y[s]) - c' Q c.

        The vector c holds the gap's covariances with the observed cells.
        """
        seen = self._observed
        whitening = linalg.lapack.dtrtri(self._root, lower=1)[0]
        explained = np.sum((self._gap_rows[:, seen.ravel()] @ whitening.T) ** 2, axis=1)
        variance, precision = np.zeros((2, *seen.shape))
        variance[~seen] = np.maximum(self._gap_rows[:, ~seen.ravel()].diagonal() - explained, 0.0)
        precision[seen] = np.sum(whitening**2, axis=0)
        weights = self.solve(field[None])[0]
        return Conditional(self.conditional_mean(field), variance, weights, precision)

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        if self._observed.all():
            return field
        fresh = self.draw(rng, 1)[0]
        return np.where(self._observed, field, fresh + self.conditional_mean(field - fresh))

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        complete = self.complete(field, rng).ravel()
        return linalg.solve_triangular(self._whole_root, complete, lower=True).reshape(field.shape)

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        positions = np.cumsum(self._observed).reshape(self._observed.shape)[rows, cols] - 1
        return inverse_from(self._root)[positions[:, :, None], positions[:, None, :]]


class ScaledSolver:
    """A `Solver` for another solver's field times a scale in each cell.

    With the scales in the diagonal matrix S, the covariance is S C S and the precision is S^-1 Q
    S^-1.
    """

    def __init__(self, solver: Solver, scale: Array) -> None:
        self._solver = solver
        self._scale = scale

    def solve(self, fields: Array) -> Array:
        return np.nan_to_num(self._solver.solve(fields / self._scale) / self._scale)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._solver.draw(rng, count) * self._scale

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        scale = self._scale
        plain = self._solver.condition(field / self._scale, rng)
        return Conditional(
            mean=plain.mean * scale,
            variance=plain.variance * scale**2,
            weights=np.nan_to_num(plain.weights / scale),
            precision=np.nan_to_num(plain.precision / scale**2),
        )

    def conditional_mean(self, field: Array) -> Array:
        return self._solver.conditional_mean(field / self._scale) * self._scale

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        return self._solver.complete(field / self._scale, rng) * self._scale

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        return self._solver.whiten(field / self._scale, rng)

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        scales = self._scale[rows, cols]
        return self._solver.precision_within(rows, cols) / (scales[:, :, None] * scales[:, None])
