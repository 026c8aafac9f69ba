"""The dense solver, which factorises C directly. It is the reference for the other solvers."""

import numpy as np
from numba import types

from ..arrays import Array, Mask
from ..jit.intrinsics import empty, gemm_nn, integer_zeros, zeros
from ..jit.native import kernel, read_only
from .algebra import finite, invert


@kernel(read_only(2), read_only(3), read_only(2, types.boolean), types.boolean)
def dense_solve(
    acf: Array, fields: Array, observed: Mask, gradient: bool
) -> tuple[float, Array, Array, Array]:
    """Solve for fields Y (k, rows, cols) that share the mask `observed` (rows, cols).

    The four results are:

        log det C    inf if C cannot be factorised
        sums         the lag sums of Q, in the acf's shape: the gradient of log det C
        solved       Q y for each field, (k, rows, cols), with zeros in the gaps
        variances    each cell's variance given all the other observed cells, (rows, cols)

    The variance is 1 / Q[s, s] at an observed cell s. At a gap it is acf(0) - c' Q c, where c holds
    the gap's covariances with the observed cells. With `gradient` the variances are left at zero.
    Without it, the lag sums are left at zero.
    """
    count, rows, cols = fields.shape
    sums = zeros(*acf.shape)
    solved = zeros(*fields.shape)
    variances = zeros(rows, cols)
    row = integer_zeros(rows * cols)
    col = integer_zeros(rows * cols)
    size = 0
    for i in range(rows):
        for j in range(cols):
            if observed[i, j]:
                row[size] = i
                col[size] = j
                size += 1
    precision = empty(size, size)
    values = empty(count, size)
    for a in range(size):
        for b in range(a, size):
            precision[a, b] = acf[rows - 1 + row[a] - row[b], cols - 1 + col[a] - col[b]]
        for k in range(count):
            values[k, a] = fields[k, row[a], col[a]]
    # The gaps' variances come from a triangular root of Q. Computed from Q itself, the small
    # variances of a smooth field would be lost to rounding.
    root = zeros(0 if gradient or size == rows * cols else size, size)
    log_det = invert(precision, root)
    if not finite(log_det):
        return np.inf, sums, solved, variances
    product = zeros(count, size)
    gemm_nn(1.0, values, precision, 0.0, product)
    for a in range(size):
        for k in range(count):
            solved[k, row[a], col[a]] = product[k, a]
    if gradient:
        for a in range(size):
            for b in range(size):
                sums[rows - 1 + row[a] - row[b], cols - 1 + col[a] - col[b]] += precision[a, b]
        return log_det, sums, solved, variances
    for a in range(size):
        variances[row[a], col[a]] = 1.0 / precision[a, a]
    cross = empty(cols, size)
    white = zeros(cols, size)
    for i in range(rows if len(root) else 0):
        gaps = 0
        for j in range(cols):
            if not observed[i, j]:
                for a in range(size):
                    cross[gaps, a] = acf[rows - 1 + i - row[a], cols - 1 + j - col[a]]
                gaps += 1
        gemm_nn(1.0, cross[:gaps], root, 0.0, white[:gaps])
        gaps = 0
        for j in range(cols):
            if not observed[i, j]:
                variances[i, j] = acf[rows - 1, cols - 1]
                for a in range(size):
                    variances[i, j] -= white[gaps, a] ** 2
                gaps += 1
    return log_det, sums, solved, variances
