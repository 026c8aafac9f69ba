"""Conjugate gradients, and draws and densities of large complete grids by FFT."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import fft

from ..arrays import LOG_2PI, Array
from ..errors import ApproximationWarning, ConvergenceWarning, warn
from .levinson import levinson_filter
from .window import block_length, window_gradient, window_terms

MAX_ITERATIONS = 3000
# If the grid's shorter side is longer than this, FFTs are much faster than block Levinson.
WIDEST_LEVINSON = 128


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
) -> tuple[Array, int, float]:
    """Solve A x = target, where `apply` multiplies by the positive definite matrix A.

    `precondition` multiplies by M, an approximation to A^-1. Return x, the number of iterations,
    and the error sqrt(r' M r) of the residual r = target - A x. The search stops when that error is
    within `tolerance`, or after `MAX_ITERATIONS`.
    """
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = precondition(residual)
    energy = float(np.vdot(residual, direction))
    iterations = 0
    while energy > tolerance**2 and iterations < MAX_ITERATIONS:
        iterations += 1
        image = apply(direction)
        step = energy / float(np.vdot(direction, image))
        solution += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        energy, before = float(np.vdot(residual, preconditioned)), energy
        direction *= energy / before
        direction += preconditioned
    return solution, iterations, float(np.sqrt(abs(energy)))


def warn_unconverged(iterations: int, error: float, tolerance: float) -> None:
    warn(
        f"Conjugate gradients did not converge in {iterations} iterations: the error is "
        f"{error:.2g} against a tolerance of {tolerance:.2g}. The spectrum spans too many orders "
        "of magnitude; add a Nugget or lower the smoothness.",
        ConvergenceWarning,
    )


def torus_shape(shape: tuple[int, ...], padding: tuple[int, ...]) -> tuple[int, int]:
    """Return the padded shape, rounded up to lengths for which the FFT is fast."""
    rows, cols = (fft.next_fast_len(n + p, real=True) for n, p in zip(shape, padding, strict=True))
    return rows, cols


def circulant_colour(acf: Array, noise: Array) -> Array:
    """Turn white noise (k, *acf.shape) into fields (k, rows, cols), by circulant embedding.

    Wrapped round a torus of its own shape, the acf gives a covariance whose eigenvalues e are its
    FFT. A field is a corner of ifft(sqrt(e) fft(noise)). This is exact unless some eigenvalues are
    negative. They are then set to zero, with a warning if that matters.
    """
    eigenvalues = fft.rfft2(fft.ifftshift(acf)).real
    error = fft.irfft2(np.maximum(-eigenvalues, 0.0), acf.shape)[0, 0] / acf.max()
    if error > 1e-6:
        warn(
            f"The range is long beside the grid, so these draws are approximate: covariances are "
            f'off by up to {error:.2g} of the variance. solver="levinson" draws exactly.',
            ApproximationWarning,
        )
    fields = fft.irfft2(fft.rfft2(noise) * np.sqrt(np.maximum(eigenvalues, 0.0)), acf.shape)
    return np.ascontiguousarray(fields[:, : (acf.shape[0] + 1) // 2, : (acf.shape[1] + 1) // 2])


def draw_field(acf: Array, rng: np.random.Generator) -> Array:
    """Draw one field on the grid that `acf` spans: by Levinson, or by FFT if it is wide."""
    shape = [(n + 1) // 2 for n in acf.shape]
    if min(shape) > WIDEST_LEVINSON:
        return circulant_colour(acf, rng.standard_normal((1, *acf.shape)))[0]
    return levinson_filter(np.ascontiguousarray(acf), rng.standard_normal((1, *shape)), True)[0]


def _window_log_det(acf: Array, rows: int, cols: int) -> tuple[float, Array]:
    """Return log det C of a complete grid, and its gradient with respect to the acf.

    Both come from the window solver, with larger and larger windows until the value settles.
    """
    gradient = np.zeros(acf.shape)
    previous = np.inf
    change = np.inf
    for size in sorted({min(size, rows, cols) for size in (8, 12, 18, 27, 40)}):
        short_lags = (slice(rows - size, rows + size - 1), slice(cols - size, cols + size - 1))
        local = np.ascontiguousarray(acf[short_lags])
        no_data = np.zeros((0, block_length(size)))
        log_det, gram, inverses = window_terms(local, no_data, rows, cols)
        if not np.isfinite(log_det):
            return np.inf, gradient
        change = abs(log_det - previous)
        previous = log_det
        if change < 1e-9 * rows * cols:
            break
    if change > 0.05:
        warn(
            f"The log-determinant still moved by {change:.2g} at the largest window. Use "
            'solver="levinson", or FieldModel, which has a solver for long ranges.',
            ApproximationWarning,
        )
    gradient[short_lags] = window_gradient(local, no_data, inverses, rows, cols, 1.0, gram)
    return log_det, gradient


def iterative_log_density(acf: Array, fields: Array) -> tuple[Array, Array, Array]:
    """Return the log-densities (k,) of large complete fields (k, rows, cols), and gradients.

    Conjugate gradients give x = C^-1 y for each field y, and windows give log det C. Then

        log p    = -(log det C + y' x + n log 2 pi) / 2
        by_acf   = (lag sums of x x' - lag sums of C^-1) / 2     (k, *acf.shape)
        by_field = -x                                            (k, rows, cols)
    """
    count, rows, cols = fields.shape
    by_acf = np.zeros((count, *acf.shape))
    by_field = np.zeros(fields.shape)
    log_det, sums = _window_log_det(acf, rows, cols)
    if not (np.isfinite(log_det) and np.isfinite(fields).all()):
        return np.full(count, -np.inf), by_acf, by_field
    mesh = torus_shape(acf.shape, (0, 0))
    lags = np.ix_(np.arange(1 - rows, rows), np.arange(1 - cols, cols))
    wrapped = np.zeros(mesh)
    folded = np.zeros((rows, cols))
    wrapped[lags] = acf
    # T. Chan's preconditioner: the nearest circulant, always positive definite.
    np.add.at(folded, lags, acf * (1 - abs(lags[0]) / rows) * (1 - abs(lags[1]) / cols))
    gain = fft.rfft2(wrapped).real
    nearest = fft.rfft2(folded).real

    def apply(x: Array) -> Array:
        return fft.irfft2(fft.rfft2(x, mesh) * gain, mesh)[:rows, :cols]

    def precondition(x: Array) -> Array:
        return fft.irfft2(fft.rfft2(x) / nearest, x.shape)

    for k, field in enumerate(fields):
        tolerance = 1e-9 * np.sqrt(np.vdot(field, precondition(field)))
        weights, iterations, error = conjugate_gradients(apply, precondition, field, tolerance)
        if not error <= tolerance:
            warn_unconverged(iterations, error, tolerance)
        by_acf[k] = 0.5 * (scipy.signal.fftconvolve(weights, weights[::-1, ::-1]) - sums)
        by_field[k] = -weights
    quadratic = -np.sum(fields * by_field, axis=(1, 2))
    return -0.5 * (log_det + quadratic + rows * cols * LOG_2PI), by_acf, by_field
