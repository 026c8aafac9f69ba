"""The window solver: a log-density whose cost does not depend on the grid's size.

It sums the log-densities of all K x K windows, less the overlaps of neighbouring windows, plus the
overlaps of those overlaps. That is exact once cells K apart are conditionally independent. So there
are four shapes of window: K x K, K x (K - 1), (K - 1) x K and (K - 1) x (K - 1).

The covariance of each shape splits into a block that is even under a half turn and a block that is
odd, which quarters the work. The eight blocks lie end to end in one flat vector. In the code, K is
called `size`, and the acf has shape (2 K - 1, 2 K - 1).
"""

import numpy as np
from numba import types

from ..arrays import Array
from ..jit.intrinsics import gemm_nn
from ..jit.native import helper, kernel, read_only
from .algebra import finite, invert


@helper
def _layout(size: int, block: int) -> tuple[int, int, int, float]:
    """Return the height and width of a block's window, the block's size, and its parity.

    The parity is 1 for an even block and -1 for an odd one.
    """
    height = size - block // 4
    width = size - block // 2 % 2
    odd = block % 2
    return height, width, (height * width + 1 - odd) // 2, 1.0 - 2.0 * odd


@helper
def _multiplicity(size: int, block: int, rows: int, cols: int) -> float:
    """Return how often a block's window occurs in the grid, negated if it is subtracted."""
    down = block // 4
    across = block // 2 % 2
    sign = 1.0 if down == across else -1.0
    return sign * (rows - size + 1 - down) * (cols - size + 1 - across)


@helper
def _exchange(acf: Array, matrix: Array, block: int, gather: bool) -> None:
    """With `gather`, fill a block from the acf. Otherwise add its gradient to `acf`.

    For cells a and b in the first half of the window, the block is

        matrix[a, b] = acf(a - b) + parity * acf(a - turned(b)),

    where turned(b) is the cell that a half turn of the window takes b to.
    """
    size = (len(acf) + 1) // 2
    height, width, n, parity = _layout(size, block)
    flat = acf.ravel()
    stride = 2 * size - 1
    place = np.empty(n, np.int64)
    for a in range(n):
        place[a] = a // width * stride + a % width
    centre = (size - 1) * stride + size - 1
    turned = centre - (height - 1) * stride - (width - 1)
    for a in range(n):
        for b in range(n):
            direct = np.uint64(centre + place[a] - place[b])
            reflected = np.uint64(turned + place[a] + place[b])
            if gather:
                matrix[a, b] = flat[direct] + parity * flat[reflected]
            else:
                flat[direct] += matrix[a, b]
                flat[reflected] += parity * matrix[a, b]


@kernel(read_only(2), read_only(2), types.int64, types.int64)
def window_terms(acf: Array, scatter: Array, rows: int, cols: int) -> tuple[float, Array, Array]:
    """Return log det C, the Gram matrix (k, k), and the inverted blocks (1, `block_length`).

    Block i has the covariance C[i], and occurs N[i] times. For fields a and b, it has the scatter
    matrix S[i, a, b], from `WindowStatistics.scatter`. N and S are negative for a block that is
    subtracted. The approximation is

        log det C  = sum_i N[i] log det C[i]
        gram[a, b] = sum_i trace(C[i]^-1 S[i, a, b]).
    """
    size = (len(acf) + 1) // 2
    count = int(np.sqrt(2 * len(scatter)))
    inverses = np.zeros((1, scatter.shape[1]))
    gram = np.zeros((count, count))
    log_det = 0.0
    start = 0
    source = acf.copy()
    for block in range(8):
        height, width, n, parity = _layout(size, block)
        matrix = inverses[0, start : start + n * n].reshape(n, n)
        _exchange(source, matrix, block, True)
        step = invert(matrix, matrix[:0])
        if not finite(step):
            return np.inf, gram, np.zeros(inverses.shape)
        if parity > 0 and height * width % 2:
            step -= np.log(2.0)  # the middle cell is its own mirror, and was counted twice
        log_det += _multiplicity(size, block, rows, cols) * step
        start += n * n
    pair = 0
    for a in range(count):
        for b in range(a, count):
            total = 0.0
            for i in range(scatter.shape[1]):
                total += scatter[pair, i] * inverses[0, i]
            gram[a, b] = gram[b, a] = total
            pair += 1
    return log_det, gram, inverses


@kernel(
    read_only(2), read_only(2), read_only(2), types.int64, types.int64, types.float64, read_only(2)
)
def window_gradient(
    acf: Array,
    scatter: Array,
    inverses: Array,
    rows: int,
    cols: int,
    by_log_det: float,
    by_gram: Array,
) -> Array:
    """Turn gradients with respect to the results of `window_terms` into one for the acf.

    In the symbols of `window_terms`, let M[i] be the sum of by_gram[a, b] S[i, a, b] over all a and
    b. The gradient with respect to block i is

        by_log_det N[i] C[i]^-1 - C[i]^-1 M[i] C[i]^-1,

    and each of its entries is added to the lags from which that entry of C[i] came.
    """
    size = (len(acf) + 1) // 2
    count = len(by_gram)
    mixed = np.zeros(scatter.shape[1])
    pair = 0
    for a in range(count):
        for b in range(a, count):
            weight = by_gram[a, b] + by_gram[b, a] if a < b else by_gram[a, a]
            for i in range(len(mixed)):
                mixed[i] += weight * scatter[pair, i]
            pair += 1
    gradient = np.zeros(acf.shape)
    start = 0
    for block in range(8):
        _, _, n, _ = _layout(size, block)
        inverse = inverses[0, start : start + n * n].reshape(n, n)
        matrix = mixed[start : start + n * n].reshape(n, n)
        half = np.empty((n, n))
        gemm_nn(-1.0, inverse, matrix, 0.0, half)
        for a in range(n):
            half[a, a] += by_log_det * _multiplicity(size, block, rows, cols)
        gemm_nn(1.0, half, inverse, 0.0, matrix)
        _exchange(gradient, matrix, block, False)
        start += n * n
    return gradient


def block_length(size: int) -> int:
    """The length of the flat vector that holds the eight blocks."""
    cells = [(size - down) * (size - across) for down in (0, 1) for across in (0, 1)]
    return sum(((n + 1) // 2) ** 2 + (n // 2) ** 2 for n in cells)
