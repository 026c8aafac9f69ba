"""Solvers of cost O(n log n): FFTs and conjugate gradients."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import fft, signal

from ..errors import ApproximationWarning, ConvergenceWarning
from .algebra import LOG_2PI, Array, Cells, Mask
from .interface import Conditional
from .window import block_length, window_gradient, window_terms

MAX_ITERATIONS = 3000
# A solve stops once its error, whitened and summed in squares over the whole grid, is below
# this squared. A conditional draw is then within TOLERANCE**2 / 2 nats of an exact one.
TOLERANCE = 0.05


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
) -> tuple[Array, int]:
    """Solve apply(x) = target until the preconditioned residual norm is below `tolerance`."""
    solution, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual)
    energy = float(np.vdot(residual, direction))
    for iteration in range(MAX_ITERATIONS):
        if not energy > tolerance**2:
            break
        image = apply(direction)
        step = energy / float(np.vdot(direction, image))
        solution += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        energy, before = float(np.vdot(residual, preconditioned)), energy
        direction = preconditioned + energy / before * direction
    if not energy <= tolerance**2:
        warnings.warn(
            f"Conjugate gradients did not converge in {iteration + 1} iterations: the error is "
            f"{np.sqrt(energy):.2g} against a tolerance of {tolerance:.2g}. The spectrum spans too "
            "many orders of magnitude; add a Nugget or lower the smoothness.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution, iteration


def torus_shape(shape: tuple[int, ...], padding: tuple[int, ...]) -> tuple[int, int]:
    """The padded shape, rounded up to sizes that the FFT likes."""
    rows, cols = (fft.next_fast_len(n + p, real=True) for n, p in zip(shape, padding, strict=True))
    return rows, cols


def torus_frequencies(torus: tuple[int, int]) -> tuple[Array, Array]:
    """The frequencies of a real FFT over the torus."""
    return 2 * np.pi * fft.fftfreq(torus[0]), 2 * np.pi * fft.rfftfreq(torus[1])


def wrap_correlation(density: Array, torus: tuple[int, ...], shape: tuple[int, ...]) -> float:
    """The largest correlation that the torus puts between opposite edges of the grid."""
    acf = fft.irfft2(density, torus)
    edges = [
        np.abs(np.take(acf, m - n + 1, axis=axis)).max()
        for axis, (m, n) in enumerate(zip(torus, shape, strict=True))
        if n > 1
    ]
    return float(max(edges, default=0.0) / acf[0, 0])


class TorusSolver:
    """A field that wraps round a padded grid, given by its spectrum at `torus_frequencies`.

    The padding counts as a gap. This approximates a stationary field as well as the padding
    exceeds the range: see `wrap_correlation`.
    """

    def __init__(
        self, density: Array, observed: Mask, torus: tuple[int, int], tolerance: float = TOLERANCE
    ) -> None:
        self.density, self.observed, self.torus, self.tolerance = (
            density,
            observed,
            torus,
            tolerance,
        )
        self._grid = tuple(slice(n) for n in observed.shape)
        self._unknown = np.ones(torus, dtype=bool)
        self._unknown[self._grid] = ~observed
        self.iterations = 0

    def _filter(self, field: Array, gain: Array) -> Array:
        coefficients = fft.rfft2(field)
        coefficients *= gain
        return fft.irfft2(coefficients, self.torus, overwrite_x=True)

    def fill(self, field: Array, rng: np.random.Generator | None = None) -> Array:
        """The field over the whole torus: its conditional mean, or with `rng` a draw."""
        unknown = self._unknown
        precision = 1 / self.density
        whole = np.zeros(self.torus)
        whole[self._grid] = np.where(self.observed, field, 0.0)
        target = -self._filter(whole, precision)
        if rng is not None:
            target += self._filter(rng.standard_normal(self.torus), np.sqrt(precision))
        scratch = np.zeros(self.torus)
        cells = np.flatnonzero(unknown)

        def among_unknown(gain: Array) -> Callable[[Array], Array]:
            def apply(values: Array) -> Array:
                scratch.ravel()[cells] = values
                return self._filter(scratch, gain).ravel().take(cells)

            return apply

        whole[unknown], self.iterations = conjugate_gradients(
            among_unknown(precision), among_unknown(self.density), target[unknown], self.tolerance
        )
        return whole

    def solve(self, fields: Array) -> Array:
        solved = [self._filter(self.fill(field), 1 / self.density)[self._grid] for field in fields]
        return np.where(self.observed, np.array(solved), 0.0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, *self.torus))
        return self._filter(noise, np.sqrt(self.density))[:, *self._grid]

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        whole, precision = self.fill(field, rng), 1 / self.density
        return Conditional(
            mean=whole[self._grid],
            variance=np.zeros(field.shape),
            weights=self._filter(whole, precision)[self._grid],
            precision=np.full(field.shape, fft.irfft2(precision, self.torus)[0, 0]),
        )

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        return field if self.observed.all() else self.fill(field, rng)[self._grid]

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        return self._filter(self.fill(field, rng), self.density**-0.5)[self._grid]

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        inverse_acf = fft.irfft2(1 / self.density, self.torus)
        return inverse_acf[rows[:, :, None] - rows[:, None, :], cols[:, :, None] - cols[:, None, :]]


def circulant_colour(acf: Array, noise: Array) -> Array:
    """Turn white noise (k, *acf.shape) into fields on the grid, by circulant embedding.

    Exact unless the embedding has negative eigenvalues, which it reports.
    """
    eigenvalues = fft.rfft2(fft.ifftshift(acf)).real
    error = fft.irfft2(np.maximum(-eigenvalues, 0.0), acf.shape)[0, 0] / acf.max()
    if error > 1e-6:
        warnings.warn(
            f"The range is long beside the grid, so these draws are approximate: covariances are "
            f'off by up to {error:.2g} of the variance. solver="levinson" draws exactly.',
            ApproximationWarning,
            stacklevel=2,
        )
    fields = fft.irfft2(fft.rfft2(noise) * np.sqrt(np.maximum(eigenvalues, 0.0)), acf.shape)
    return np.ascontiguousarray(fields[:, : (acf.shape[0] + 1) // 2, : (acf.shape[1] + 1) // 2])


def _window_log_det(acf: Array, rows: int, cols: int) -> tuple[float, Array]:
    """The log-determinant and its gradient, from windows grown until it stops changing."""
    gradient, previous, change = np.zeros(acf.shape), np.inf, np.inf
    for size in sorted({min(size, rows, cols) for size in (8, 12, 18, 27, 40)}):
        near = (slice(rows - size, rows + size - 1), slice(cols - size, cols + size - 1))
        local, no_data = np.ascontiguousarray(acf[near]), np.zeros((0, block_length(size)))
        log_det, gram, inverses = window_terms(local, no_data, rows, cols)
        if not np.isfinite(log_det):
            return np.inf, gradient
        change, previous = abs(log_det - previous), log_det
        if change < 1e-9 * rows * cols:
            break
    if change > 0.05:
        warnings.warn(
            f"The log-determinant still moved by {change:.2g} at the largest window. Use "
            'solver="levinson", or FieldModel, which has a solver for long ranges.',
            ApproximationWarning,
            stacklevel=2,
        )
    gradient[near] = window_gradient(local, no_data, inverses, rows, cols, 1.0, gram)
    return log_det, gradient


def iterative_log_density(acf: Array, fields: Array) -> tuple[Array, Array, Array]:
    """Log-densities of large complete fields, with their gradients in the acf and the fields."""
    count, rows, cols = fields.shape
    by_acf, by_field = np.zeros((count, *acf.shape)), np.zeros(fields.shape)
    log_det, sums = _window_log_det(acf, rows, cols)
    if not (np.isfinite(log_det) and np.isfinite(fields).all()):
        return np.full(count, -np.inf), by_acf, by_field
    mesh = torus_shape(acf.shape, (0, 0))
    lags = np.ix_(np.arange(1 - rows, rows), np.arange(1 - cols, cols))
    wrapped, folded = np.zeros(mesh), np.zeros((rows, cols))
    wrapped[lags] = acf
    # T. Chan's preconditioner: the nearest circulant, always positive definite.
    np.add.at(folded, lags, acf * (1 - abs(lags[0]) / rows) * (1 - abs(lags[1]) / cols))
    gain, nearest = fft.rfft2(wrapped).real, fft.rfft2(folded).real

    def apply(x: Array) -> Array:
        return fft.irfft2(fft.rfft2(x, mesh) * gain, mesh)[:rows, :cols]

    def precondition(x: Array) -> Array:
        return fft.irfft2(fft.rfft2(x) / nearest, x.shape)

    for k, field in enumerate(fields):
        tolerance = 1e-9 * np.sqrt(np.vdot(field, precondition(field)))
        weights, _ = conjugate_gradients(apply, precondition, field, tolerance)
        by_acf[k] = 0.5 * (signal.fftconvolve(weights, weights[::-1, ::-1]) - sums)
        by_field[k] = -weights
    quadratic = -np.sum(fields * by_field, axis=(1, 2))
    return -0.5 * (log_det + quadratic + rows * cols * LOG_2PI), by_acf, by_field
