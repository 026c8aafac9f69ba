"""The protocol that every solver follows, and the solver that uses exact algebra."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, linalg

from ..arrays import Array, Cells, Mask
from ..data.limits import require_memory
from ..errors import InputError
from .algebra import gaussian_log_density
from .dense import dense_solve
from .levinson import levinson_filter, levinson_solve

EXACT_KERNELS = {"dense": dense_solve, "levinson": levinson_solve}


class Conditional(NamedTuple):
    """A zero-mean field given its observed cells; each member has the grid's shape."""

    mean: Array
    variance: Array
    weights: Array  # Q y
    precision: Array  # the diagonal of Q


class Solver(Protocol):
    """A zero-mean Gaussian field on a grid with gaps. Values in the gaps are never read."""

    def solve(self, fields: Array) -> Array:
        """Return Q y for each of the fields (k, rows, cols). It is zero in the gaps."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw new complete fields (count, rows, cols)."""

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        """Return the field's moments given its observed cells.

        The torus solver first draws the gaps and the padding, and conditions on them too.
        """

    def conditional_mean(self, field: Array) -> Array:
        """Return the field with each gap replaced by its mean given the observed cells."""

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        """Return the field with its gaps filled by one joint draw, given the observed cells."""

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        """Fill the gaps by a draw, and transform the field to independent standard normals."""

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        """Return the entries of Q within compact blocks of cells, as (blocks, size, size).

        `rows` and `cols`, of shape (blocks, size), list the observed cells of each block.
        """


def exact_costs(observed: Mask, fields: int = 1, depth: int | None = None) -> dict[str, float]:
    """Estimate the operations that one gradient takes with each exact solver.

    `depth` is the number of lines at which Levinson's predictor is expected to stop growing.
    """
    lines = float(max(observed.shape))
    width = float(min(observed.shape))
    cells = float(observed.size)
    seen = float(observed.sum())
    used = min(lines, depth or lines)
    gaps = cells - seen
    return {
        # LAPACK's inverse runs at about half the speed of a matrix product.
        "dense": 2 * seen**3 + 2 * fields * seen**2 + fields * cells**2,
        "levinson": 3 * used**2 * width**3
        + (fields + gaps) * cells * (cells + 2 * used * width)
        + 2 * gaps**2 * cells,
    }


def choose_exact(observed: Mask, requested: str = "auto", fields: int = 1) -> str:
    """Name the cheaper exact solver, or the requested one. Raise if memory cannot hold it."""
    costs = exact_costs(observed, fields)
    method = min(costs, key=costs.__getitem__) if requested == "auto" else requested
    seen = int(observed.sum())
    held = 2 * min(observed.shape) + observed.size - seen + fields
    require_memory(
        8 * seen**2 if method == "dense" else 24 * observed.size * held,
        f"The {method} solver on a {observed.shape[0]} x {observed.shape[1]} grid with "
        f"{observed.size - seen:,} gaps",
        'Use FieldModel with solver="auto", which turns to FFTs on large grids, or crop the grid.',
    )
    return method


class _ExactSolve(NamedTuple):
    log_det: float
    solved: Array  # the precision times the fields
    variances: Array  # of each cell, given the other observed ones


class ExactSolver:
    """Dense or block Levinson algebra on an acf of shape (2 rows - 1, 2 cols - 1)."""

    def __init__(self, acf: Array, observed: Mask, method: str = "auto") -> None:
        if acf.shape != tuple(2 * n - 1 for n in observed.shape):
            raise InputError(f"An acf of shape {acf.shape} does not fit a {observed.shape} grid.")
        self.acf = np.ascontiguousarray(acf, dtype=float)
        self.observed = np.ascontiguousarray(observed, dtype=bool)
        self.method = choose_exact(self.observed, method)

    def _run(self, fields: Array) -> _ExactSolve:
        log_det, _, solved, variances = EXACT_KERNELS[self.method](
            self.acf, np.ascontiguousarray(fields, dtype=float), self.observed, False
        )
        if not np.isfinite(log_det):
            raise np.linalg.LinAlgError("The covariance is singular to working precision.")
        return _ExactSolve(log_det, solved, variances)

    def _spread(self, weights: Array) -> Array:
        """Multiply weights (rows, cols) by the complete grid's covariance, with FFTs.

        The result at cell s is the sum over t of acf(s - t) weights[t]. For the weights Q y, this
        is the conditional mean.
        """
        # On a mesh as large as the acf, nothing wraps round into the part that is kept.
        mesh = [fft.next_fast_len(n, real=True) for n in self.acf.shape]
        product = fft.irfft2(fft.rfft2(self.acf, mesh) * fft.rfft2(weights, mesh), mesh)
        rows, cols = weights.shape
        return product[rows - 1 : 2 * rows - 1, cols - 1 : 2 * cols - 1]

    def log_density(self, field: Array) -> float:
        log_det, solved, _ = self._run(field[None])
        return gaussian_log_density(log_det, np.ascontiguousarray(field), solved[0], self.observed)

    def solve(self, fields: Array) -> Array:
        return self._run(fields).solved

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return levinson_filter(self.acf, rng.standard_normal((count, *self.observed.shape)), True)

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        _, (weights,), variances = self._run(field[None])
        seen = self.observed
        return Conditional(
            mean=field if seen.all() else np.where(seen, field, self._spread(weights)),
            variance=np.where(seen, 0.0, np.maximum(variances, 0.0)),
            weights=weights,
            precision=np.divide(1.0, variances, out=np.zeros(seen.shape), where=seen),
        )

    def conditional_mean(self, field: Array) -> Array:
        if self.observed.all():
            return field
        return np.where(self.observed, field, self._spread(self.solve(field[None])[0]))

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        """Fill the gaps with z + E[y - z | observed cells], where z is a new complete field."""
        if self.observed.all():
            return field
        fresh = self.draw(rng, 1)[0]
        return np.where(self.observed, field, fresh + self.conditional_mean(field - fresh))

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        """Return W y, where y is completed by a draw, and W' W = P is Levinson's factorisation.

        The Levinson solver needs only one pass for this. Let y0 be the field with zeros in its
        gaps, let S (m, n) hold the gaps' columns of W as its rows, and let S S' = L L'. For m
        standard normals z, the result is

            W y0 + S' (S S')^-1 (L z - S W y0).
        """
        gaps = np.flatnonzero(~self.observed)
        if self.method == "dense" or not len(gaps):
            complete = np.ascontiguousarray(self.complete(field, rng))
            return levinson_filter(self.acf, complete[None], False)[0]
        # A draw in the gaps puts fresh normals in the directions that they span, once whitened.
        fields = np.zeros((1 + len(gaps), field.size))
        fields[0] = np.where(self.observed, field, 0).ravel()
        fields[1 + np.arange(len(gaps)), gaps] = 1
        white = levinson_filter(self.acf, fields.reshape(-1, *field.shape), False)
        known = white[0].ravel()
        spanned = white[1:].reshape(len(gaps), -1)
        root = np.linalg.cholesky(spanned @ spanned.T)
        shift = root @ rng.standard_normal(len(gaps)) - spanned @ known
        return (known + linalg.cho_solve((root, True), shift) @ spanned).reshape(field.shape)

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        """Return entries of Q, without forming the whole matrix.

        The columns of P for the first line of the grid determine all of P, by the formula of
        Gohberg and Heinig. From them come blocks U[i] (`forward`) and V[i] (`backward`), each of
        shape (width, width). The block of P that joins line t to line t + d is

            sum over i <= t of  U[i] U[i + d]' - V[i] V[i + d]'.

        The gaps g are then removed by Q = P - P[:, g] P[g, g]^-1 P[g, :].
        """
        shape = self.observed.shape
        if shape[1] > shape[0]:
            return ExactSolver(self.acf.T, self.observed.T, self.method).precision_within(
                cols, rows
            )
        lines, width = shape
        gaps = np.flatnonzero(~self.observed)
        units = np.zeros((width + len(gaps), lines * width))
        units[np.arange(len(units)), np.r_[np.arange(width), gaps]] = 1.0
        columns = ExactSolver(self.acf, np.ones(shape, bool), "levinson").solve(
            units.reshape(-1, *shape)
        )
        first = columns[:width].reshape(width, -1)
        forward = np.linalg.solve(np.linalg.cholesky(first[:, :width]), first).T.reshape(
            lines, width, width
        )
        backward = np.concatenate([np.zeros((1, width, width)), forward[:0:-1, ::-1]])
        down = rows[:, :, None] - rows[:, None, :]
        bands = np.zeros((np.abs(down).max() + 1, lines, width, width))
        for lag, band in enumerate(bands):
            gained = forward[: lines - lag] @ forward[lag:].swapaxes(1, 2)
            lost = backward[: lines - lag] @ backward[lag:].swapaxes(1, 2)
            band[: lines - lag] = np.cumsum(gained - lost, axis=0)
        precision = bands[np.abs(down), rows[:, :, None], cols[:, :, None], cols[:, None, :]]
        precision = np.where(down <= 0, precision, precision.swapaxes(1, 2))
        if len(gaps):
            gap_columns = columns[width:].reshape(len(gaps), -1)
            correction = np.linalg.solve(np.linalg.cholesky(gap_columns[:, gaps]), gap_columns).T[
                rows * width + cols
            ]
            precision -= correction @ correction.swapaxes(1, 2)
        return precision
