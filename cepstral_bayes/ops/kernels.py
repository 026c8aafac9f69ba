"""Compiled kernels from cepstral coefficients to autocovariances."""

import numpy as np
from numba import types

from ..solvers.algebra import Array, oriented, waves
from ..solvers.native import gemm_nn, gemm_nt, given, helper, kernel

# Past this sum of absolute coefficients the spectrum spans more than a double can hold.
LARGEST_SUM = 1400.0
# Autocorrelations below this are rounding error.
NEGLIGIBLE = 1e-15


@helper
def _reach(grid: Array, axis: int, negligible: float) -> int:
    """A lag past which every autocorrelation along `axis` is negligible; -1 on overflow.

    Shifting the frequency by i s bounds lag h by exp(sum |theta_j| (cosh(j s) - 1) - s h).
    """
    order = grid.shape[axis] // 2
    mass, total = np.zeros(order + 1), 0.0
    for i in range(grid.shape[0]):
        for j in range(grid.shape[1]):
            mass[abs((j if axis else i) - order)] += abs(grid[i, j])
    for lag in range(1, order + 1):
        total += mass[lag]
    if not total < LARGEST_SUM:
        return -1
    best, shift = np.inf, 8.0 / max(order, 1)
    for _ in range(24):
        bound = -np.log(negligible)
        for lag in range(1, order + 1):
            bound += mass[lag] * (np.cosh(lag * shift) - 1.0)
        best = min(best, bound / shift)
        shift *= 0.8
    return int(best) + 1 if order else 0


@kernel(given(2), types.float64)
def reach(grid: Array, negligible: float) -> np.ndarray:
    """`_reach` along both axes."""
    lags = np.empty(2, np.int64)
    for axis in range(2):
        lags[axis] = _reach(grid, axis, negligible)
    return lags


@helper
def _sandwich(
    scale: float, left: Array, middle: Array, right: Array, keep: float, out: Array
) -> None:
    """out = scale * left @ middle @ right' + keep * out."""
    half = np.empty((len(left), middle.shape[1]))
    gemm_nn(1.0, left, middle, 0.0, half)
    gemm_nt(scale, half, right, keep, out)


@helper
def _cepstral_acf(grid: Array, down: int, across: int) -> Array:
    """The acf at lags up to (down, across), on a mesh just too large for any lag to wrap round."""
    rows, cols = 2 * down + 1, 2 * across + 1
    p, q = grid.shape[0] // 2, grid.shape[1] // 2
    # The spectrum is even, so half of the row frequencies serve.
    cos_rows, sin_rows = waves(rows, -p, 2 * p + 1, down + 1)
    cos_cols, sin_cols = waves(cols, -q, 2 * q + 1, cols)
    density = np.empty((down + 1, cols))
    _sandwich(1.0, oriented(cos_rows, True), grid, oriented(cos_cols, True), 0.0, density)
    _sandwich(-1.0, oriented(sin_rows, True), grid, oriented(sin_cols, True), 1.0, density)
    for a in range(down + 1):
        weight = (2.0 if a else 1.0) / (rows * cols)
        for b in range(cols):
            density[a, b] = weight * np.exp(density[a, b])
    cos_rows, sin_rows = waves(rows, 0, down + 1, down + 1)
    cos_cols, sin_cols = waves(cols, 0, across + 1, cols)
    even, odd = np.empty((down + 1, across + 1)), np.empty((down + 1, across + 1))
    _sandwich(1.0, cos_rows, density, cos_cols, 0.0, even)
    _sandwich(1.0, sin_rows, density, sin_cols, 0.0, odd)
    acf = np.empty((rows, cols))
    for h in range(down + 1):
        for k in range(across + 1):
            acf[down + h, across + k] = acf[down - h, across - k] = even[h, k] - odd[h, k]
            acf[down + h, across - k] = acf[down - h, across + k] = even[h, k] + odd[h, k]
    return acf


@helper
def _ar1_matrices(rho: float, wanted: int, short: int) -> tuple[Array, Array]:
    """Convolution with rho ** |lag| as a matrix, and its derivative in rho."""
    powers, slopes = np.zeros(wanted + short + 1), np.zeros(wanted + short + 1)
    powers[0] = 1.0
    for lag in range(1, len(powers)):
        if abs(powers[lag - 1]) > 1e-100:  # subnormal numbers are slow
            powers[lag], slopes[lag] = rho * powers[lag - 1], lag * powers[lag - 1]
    shape = (2 * wanted + 1, 2 * short + 1)
    matrix, derivative = np.empty(shape), np.empty(shape)
    for h in range(shape[0]):
        for k in range(shape[1]):
            lag = abs(h - wanted - k + short)
            matrix[h, k], derivative[h, k] = powers[lag], slopes[lag]
    return matrix, derivative


@kernel(given(2), given(1), types.int64, types.int64)
def mesh_acf(grid: Array, rho: Array, down: int, across: int) -> Array:
    """The acf at lags up to (down, across), then its derivative in each of `rho` (none or two).

    With `rho`, the spectrum is multiplied by that of AR1 x AR1. NaN where it overflows.
    """
    out = np.zeros((1 + len(rho), 2 * down + 1, 2 * across + 1))
    p, q = _reach(grid, 0, NEGLIGIBLE), _reach(grid, 1, NEGLIGIBLE)
    if p < 0 or q < 0 or (len(rho) > 0 and not (abs(rho[0]) <= 1 and abs(rho[1]) <= 1)):
        out.fill(np.nan)
        return out
    short = _cepstral_acf(grid, p, q)
    if len(rho) == 0:
        for h in range(-min(p, down), min(p, down) + 1):
            for k in range(-min(q, across), min(q, across) + 1):
                out[0, down + h, across + k] = short[p + h, q + k]
        return out
    rows, by_row = _ar1_matrices(rho[0], down, p)
    cols, by_col = _ar1_matrices(rho[1], across, q)
    _sandwich(1.0, rows, short, cols, 0.0, out[0])
    _sandwich(1.0, by_row, short, cols, 0.0, out[1])
    _sandwich(1.0, rows, short, by_col, 0.0, out[2])
    return out


@kernel(given(2), given(2), given(1, types.int64))
def correlate(image: Array, pattern: Array, window: Array) -> Array:
    """out[h] = sum over s of image[s + h - offset] * pattern[s]; window is (*shape, *offset)."""
    out, (rows, cols), width = np.zeros((window[0], window[1])), pattern.shape, image.shape[1]
    inside = window[0] + rows - 1 <= len(image) and window[1] + cols - 1 <= width
    if inside and window[2] == 0 and window[3] == 0:
        # Padded to the image's width, the pattern meets each shift in one long product.
        padded, flat = np.zeros((rows - 1) * width + cols), image.ravel()
        for i in range(rows):
            target = padded[i * width :]
            for j in range(cols):
                target[j] = pattern[i, j]
        for h in range(window[0]):
            for k in range(window[1]):
                shifted, total = flat[h * width + k :], 0.0
                for j in range(len(padded)):
                    total += shifted[j] * padded[j]
                out[h, k] = total
        return out
    for h in range(window[0]):
        down = h - window[2]
        for k in range(window[1]):
            across, total = k - window[3], 0.0
            first, last = max(0, -across), min(pattern.shape[1], image.shape[1] - across)
            for i in range(max(0, -down), min(len(pattern), len(image) - down)):
                left, right = image[i + down, first + across :], pattern[i, first:]
                for j in range(last - first):
                    total += left[j] * right[j]
            out[h, k] = total
    return out


@kernel(given(2), types.int64, types.int64)
def exponential_series(quadrant: Array, rows: int, cols: int) -> Array:
    """Proposition 2.1: coefficients of exp(sum quadrant[k] Z ** k), whose first row is zero."""
    series = np.zeros((rows, cols))
    series[0, 0] = 1.0
    for j in range(1, rows):
        for k in range(1, min(len(quadrant), j + 1)):
            for shift in range(quadrant.shape[1]):
                weight = k * quadrant[k, shift] / j
                for c in range(shift, cols):
                    series[j, c] += weight * series[j - k, c - shift]
    return series
