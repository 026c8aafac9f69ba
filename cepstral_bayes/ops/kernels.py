"""Compiled kernels from cepstral coefficients to autocovariances."""

import numpy as np
from numba import types

from ..arrays import Array
from ..jit.intrinsics import empty, gemm_nn, gemm_nt, integer_zeros, move, reshaped, zeros
from ..jit.native import helper, kernel, read_only
from ..solvers.algebra import waves

# Past this sum of absolute coefficients the spectrum spans more than a double can hold.
LARGEST_SUM = 1400.0
# Autocorrelations below this are rounding error.
NEGLIGIBLE = 1e-15


@helper
def _reach(grid: Array, axis: int, negligible: float) -> int:
    """Return a lag past which every autocorrelation along `axis` is negligible; -1 on overflow.

    Shifting the frequency into the complex plane by i s bounds the autocorrelation at lag h by
    exp(sum_j |theta[j]| (cosh(j s) - 1) - s h), where j and h count along this axis. The result is
    the smallest lag that one of 24 values of s allows.
    """
    order = grid.shape[axis] // 2
    mass = zeros(order + 1)
    total = 0.0
    for i in range(grid.shape[0]):
        for j in range(grid.shape[1]):
            mass[abs((j if axis else i) - order)] += abs(grid[i, j])
    for lag in range(1, order + 1):
        total += mass[lag]
    if not total < LARGEST_SUM:
        return -1
    best = np.inf
    shift = 8.0 / max(order, 1)
    for _ in range(24):
        bound = -np.log(negligible)
        for lag in range(1, order + 1):
            bound += mass[lag] * (np.cosh(lag * shift) - 1.0)
        best = min(best, bound / shift)
        shift *= 0.8
    return int(best) + 1 if order else 0


@kernel(read_only(2), types.float64)
def reach(grid: Array, negligible: float) -> np.ndarray:
    """Return the row lag and the column lag past which autocorrelations are below `negligible`.

    `grid` is a `coefficient_grid`. A lag of -1 means that the spectrum overflows.
    """
    lags = integer_zeros(2)
    for axis in range(2):
        lags[axis] = _reach(grid, axis, negligible)
    return lags


@helper
def _sandwich(left: Array, middle: Array, right: Array) -> Array:
    """left @ middle @ right', over as many columns of `left` and `right` as `middle` needs."""
    rows, cols = middle.shape
    half = empty(len(left), cols)
    out = empty(len(left), len(right))
    gemm_nn(1.0, left[:, :rows], middle, 0.0, half)
    gemm_nt(1.0, half, right[:, :cols], 0.0, out)
    return out


@helper
def _cepstral_acf(grid: Array, down: int, across: int) -> Array:
    """Return the acf at lags up to (down, across): the mean of F(f) cos(h . f) over a mesh.

    Here log F(f) is the sum over all lags j of grid[j] cos(j . f). The mesh and the result both
    have shape (2 down + 1, 2 across + 1). So no lag wraps round, if the acf is negligible further
    out.
    """
    rows = 2 * down + 1
    cols = 2 * across + 1
    p = grid.shape[0] // 2
    q = grid.shape[1] // 2
    # Every sum splits into a part that is even along both axes and one that is odd along both,
    # so one quadrant of the lags and of the frequencies serves.
    even_grid = zeros(p + 1, q + 1)
    odd_grid = zeros(p + 1, q + 1)
    for i in range(-p, p + 1):
        for j in range(-q, q + 1):
            coefficient = grid[p + i, q + j]
            even_grid[abs(i), abs(j)] += coefficient
            odd_grid[abs(i), abs(j)] += coefficient if i * j > 0 else -coefficient
    cos_rows, sin_rows = waves(rows, 0, down + 1, down + 1)
    cos_cols, sin_cols = waves(cols, 0, across + 1, across + 1)
    even = _sandwich(cos_rows, even_grid, cos_cols)
    odd = _sandwich(sin_rows, odd_grid, sin_cols)
    for a in range(down + 1):
        for b in range(across + 1):
            weight = (2.0 if a else 1.0) * (1.0 if b else 0.5) / (rows * cols)
            here = weight * np.exp(even[a, b] - odd[a, b])
            mirrored = weight * np.exp(even[a, b] + odd[a, b])
            even[a, b] = here + mirrored
            odd[a, b] = here - mirrored
    even = _sandwich(cos_rows, even, cos_cols)
    odd = _sandwich(sin_rows, odd, sin_cols)
    acf = empty(rows, cols)
    for h in range(down + 1):
        for k in range(across + 1):
            acf[down + h, across + k] = acf[down - h, across - k] = even[h, k] - odd[h, k]
            acf[down + h, across - k] = acf[down - h, across + k] = even[h, k] + odd[h, k]
    return acf


@helper
def _ar1_matrices(rho: float, first: int, last: int, short: int) -> Array:
    """Return the matrix rho^|h - j|, stacked on its derivative with respect to rho.

    The rows are the lags h from `first` to `last`, and the columns are the lags j from `-short` to
    `short`. Multiplying by the matrix convolves a sequence with the acf of an AR1.
    """
    middle = last + short
    series = zeros(2, 2 * middle + 1)
    power = 1.0
    series[0, middle] = 1.0
    for lag in range(1, middle + 1):
        if abs(power) <= 1e-100:  # subnormal numbers are slow
            break
        series[1, middle - lag] = series[1, middle + lag] = lag * power
        power *= rho
        series[0, middle - lag] = series[0, middle + lag] = power
    matrices = empty(2, last - first + 1, 2 * short + 1)
    for kind in range(2):
        for h in range(last - first + 1):
            move(series[kind, last - first - h :], matrices[kind, h])
    return matrices


@kernel(read_only(2), read_only(1), types.int64, types.int64, types.boolean)
def mesh_acf_parts(grid: Array, rho: Array, down: int, across: int, slopes: bool) -> Array:
    """Compute `mesh_acf`, but include the derivatives only if `slopes` is true.

    A product of spectra has the convolution of their acfs. So with `rho`, the acf is R0 A R1',
    where A is the cepstral factor's acf, and R0 and R1 come from `_ar1_matrices`.
    """
    out = empty(1 + len(rho) if slopes else 1, 2 * down + 1, 2 * across + 1)
    flat = reshaped(out, len(out), out[0].size)
    p = _reach(grid, 0, NEGLIGIBLE)
    q = _reach(grid, 1, NEGLIGIBLE)
    if p < 0 or q < 0 or (len(rho) > 0 and not (abs(rho[0]) <= 1 and abs(rho[1]) <= 1)):
        out.fill(np.nan)
        return out
    short = _cepstral_acf(grid, p, q)
    if len(rho) == 0:
        out.fill(0.0)
        for h in range(-min(p, down), min(p, down) + 1):
            for k in range(-min(q, across), min(q, across) + 1):
                out[0, down + h, across + k] = short[p + h, q + k]
        return out
    # The acf is even, so the lags from row 0 on give the rest.
    rows = _ar1_matrices(rho[0], 0, down, p)
    cols = _ar1_matrices(rho[1], -across, across, q)
    half = empty(down + 1, 2 * q + 1)
    gemm_nn(1.0, rows[0], short, 0.0, half)
    gemm_nt(1.0, half, cols[0], 0.0, out[0, down:])
    if slopes:
        gemm_nt(1.0, half, cols[1], 0.0, out[2, down:])
        gemm_nn(1.0, rows[1], short, 0.0, half)
        gemm_nt(1.0, half, cols[0], 0.0, out[1, down:])
    middle = flat.shape[1] // 2
    for part in range(len(flat)):
        before = flat[part]
        after = flat[part, middle:]
        last = np.uint64(middle)
        for i in range(last):
            before[i] = after[last - i]
    return out


@kernel(read_only(2), read_only(1), types.int64, types.int64)
def mesh_acf(grid: Array, rho: Array, down: int, across: int) -> Array:
    """Return the acf at lags up to (down, across), and its derivative in each entry of `rho`.

    `rho` is empty, or holds two correlations, and then the spectrum is multiplied by that of AR1 x
    AR1. The result has shape (1 + len(rho), 2 down + 1, 2 across + 1). It is NaN if the spectrum
    overflows, or if a correlation lies outside [-1, 1].
    """
    return mesh_acf_parts(grid, rho, down, across, True)


@kernel(read_only(2), read_only(2), read_only(1, types.int64))
def correlate(image: Array, pattern: Array, window: Array) -> Array:
    """Return out[h] = sum over s of image[s + h - offset] * pattern[s].

    `window` holds four integers: the shape of `out`, and then the offset. The image counts as zero
    beyond its edges.
    """
    out_rows = window[0]
    out_cols = window[1]
    row_offset = window[2]
    col_offset = window[3]
    out = zeros(out_rows, out_cols)
    (rows, cols) = pattern.shape
    width = image.shape[1]
    inside = out_rows + rows - 1 <= len(image) and out_cols + cols - 1 <= width
    if inside and row_offset == 0 and col_offset == 0:
        # With the pattern padded to the image's width, each shift is one long dot product.
        padded = zeros((rows - 1) * width + cols)
        flat = reshaped(image, image.size)
        for i in range(rows):
            target = padded[i * width :]
            for j in range(cols):
                target[j] = pattern[i, j]
        for h in range(out_rows):
            for k in range(out_cols):
                shifted = flat[h * width + k :]
                total = 0.0
                for j in range(len(padded)):
                    total += shifted[j] * padded[j]
                out[h, k] = total
        return out
    for h in range(out_rows):
        down = h - row_offset
        for i in range(max(0, -down), min(rows, len(image) - down)):
            source = image[i + down]
            # The longer loop goes inside. Unsigned indices need no test for counting from the end.
            if out_cols > cols:
                for j in range(cols):
                    shift = j - col_offset
                    weight = pattern[i, j]
                    for k in range(max(0, -shift), min(out_cols, width - shift)):
                        out[h, np.uint64(k)] += source[np.uint64(k + shift)] * weight
            else:
                for k in range(out_cols):
                    shift = k - col_offset
                    total = 0.0
                    for j in range(max(0, -shift), min(cols, width - shift)):
                        total += source[np.uint64(j + shift)] * pattern[i, np.uint64(j)]
                    out[h, k] += total
    return out


@kernel(read_only(2), types.int64, types.int64)
def exponential_series(quadrant: Array, rows: int, cols: int) -> Array:
    """Return the coefficients psi (rows, cols) of exp(sum of quadrant[k, s] z1^k z2^s).

    The first row of `quadrant` is taken to be zero. The recursion is that of Proposition 2.1 of
    McElroy and Holan (2014). It starts from psi[0, 0] = 1:

        psi[j, c] = sum over k >= 1 and s of  k quadrant[k, s] psi[j - k, c - s] / j.
    """
    series = zeros(rows, cols)
    series[0, 0] = 1.0
    for j in range(1, rows):
        for k in range(1, min(len(quadrant), j + 1)):
            for shift in range(quadrant.shape[1]):
                weight = k * quadrant[k, shift] / j
                for c in range(shift, cols):
                    series[j, c] += weight * series[j - k, c - shift]
    return series
