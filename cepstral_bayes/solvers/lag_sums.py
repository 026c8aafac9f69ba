"""Sums of products of cells at every lag, which carry each gradient back to the acf.

A Fourier transform across the width leaves one small matrix product for each frequency. That
divides the work of the direct sums by about a third of the width.
"""

from numba import types

from ..arrays import Array
from ..jit.intrinsics import empty, gemm_nn, gemm_nt, gemm_tn, reshaped, zeros
from ..jit.native import helper, kernel, read_only
from .algebra import each_oriented, oriented, waves

# Lines taken at once, so that a long thin grid needs no matrix of all pairs of lines.
_BATCH = 64


@kernel(read_only(3))
def across_width(fields: Array) -> Array:
    """Take the Fourier transform of each line of the fields (k, lines, width).

    The result has shape (width, 2 k, lines). At frequency f and line t, it holds for each field the
    sum over a of y[t, a] cos(2 pi f a / (2 width - 1)), and then the k sums with sines.
    """
    count, lines, width = fields.shape
    cos, sin = waves(2 * width - 1, 0, width, width)
    basis = empty(2 * width, width)
    sums = empty(2 * width, count * lines)
    for f in range(width):
        for a in range(width):
            basis[2 * f, a] = cos[f, a]
            basis[2 * f + 1, a] = sin[f, a]
    gemm_nt(1.0, basis, reshaped(fields, count * lines, width), 0.0, sums)
    return reshaped(sums, width, 2 * count, lines)


@helper
def _by_frequency(left: Array, right: Array, weight: float, slope: float) -> Array:
    """Return the cross-spectrum's real plus imaginary part, of shape (width, 2 lines - 1).

    The axes are the frequency across the width and the lag between lines. The real part is even in
    that lag and the imaginary part is odd, so their sum loses nothing. The arguments are those of
    `add_lag_sums`.
    """
    width, doubled, lines = left.shape
    batch = min(lines, _BATCH)
    half = doubled // 2 * lines
    totals = zeros(width, 2 * lines - 1)
    turned = empty(doubled, lines)
    # Each row of `pairs` lies one place further left in `skewed`, so diagonals become columns.
    skewed = zeros(batch, lines + batch)
    columns = empty(2, lines + batch)
    pairs = reshaped(reshaped(skewed, skewed.size)[batch - 1 :], batch, lines + batch - 1)
    weights = empty(2, lines)
    for t in range(lines):
        weights[0, t] = weight + 2 * slope * t
        weights[1, t] = slope
    for f in range(width):
        source = reshaped(left[f], 2 * half)
        target = reshaped(turned, 2 * half)
        cos = source[:half]
        sin = source[half:]
        first = target[:half]
        second = target[half:]
        for i in range(half):
            first[i] = cos[i] - sin[i]
            second[i] = cos[i] + sin[i]
        for start in range(0, lines, batch):
            stop = min(start + batch, lines)
            gemm_tn(1.0, right[f, :, start:stop], turned, 0.0, pairs[start - stop :, :lines])
            gemm_nn(1.0, weights[:, start:stop], skewed[start - stop :], 0.0, columns)
            by_lag = totals[f, lines - stop :]
            for d in range(lines + stop - start - 1):
                by_lag[d] += columns[0, d] + (d + 1 - stop) * columns[1, d]
    return totals


@kernel(read_only(3), read_only(3), types.float64, types.float64, types.float64[:, ::1])
def add_lag_sums(left: Array, right: Array, weight: float, slope: float, sums: Array) -> None:
    """Add to `sums` the lag sums of L' R, for fields L and R (k, n). L' R must be symmetric.

    `left` and `right` are L and R as `across_width` returns them. A pair of cells in lines s and t
    has the weight `weight + slope * (s + t)`. Lag zero is in the middle of `sums`.
    """
    width, _, lines = left.shape
    size = 2 * width - 1
    basis, sin = waves(size, 1 - width, size, width)
    for k in range(size):
        for f in range(width):
            basis[k, f] = (basis[k, f] - sin[k, f]) * (1.0 if f else 0.5) / size
    half = empty(size, 2 * lines - 1)
    gemm_nn(1.0, basis, _by_frequency(left, right, weight, slope), 0.0, half)
    first = len(sums) // 2 - (lines - 1)
    last = 2 * lines - 2
    for h in range(last + 1):
        for k in range(size):
            sums[first + h, k] += half[k, h] + half[size - 1 - k, last - h]


@kernel(read_only(3), read_only(3))
def lag_sums(left: Array, right: Array) -> Array:
    """Return the sum over k and s of left[k, s + h] * right[k, s], at every lag h.

    Both arguments have shape (k, rows, cols), and the result has the acf's shape. The sum must be
    the same at h and at -h.
    """
    _, rows, cols = left.shape
    transposed = cols > rows
    lines = max(rows, cols)
    sums = zeros(2 * lines - 1, 2 * min(rows, cols) - 1)
    first = across_width(each_oriented(left, transposed))
    same = left.ctypes.data == right.ctypes.data
    second = first if same else across_width(each_oriented(right, transposed))
    add_lag_sums(first, second, 1.0, 0.0, sums)
    return oriented(sums, transposed)
