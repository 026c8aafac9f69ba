"""Small compiled pieces that the solvers share."""

import numpy as np
from numba import types

from ..arrays import LOG_2PI, Array, Mask
from ..jit.intrinsics import empty, gemm_nn, gemm_nt, lauum, potrf, reshaped, trtri, zeros
from ..jit.native import helper, kernel, read_only


@helper
def finite(value: float) -> bool:
    """Use this in kernels: Numba's `np.isfinite` tests x - x, which may be optimised to zero."""
    return abs(value) < np.inf


@helper
def invert(matrix: Array, root: Array) -> float:
    """Invert a symmetric matrix in place. Return its log-determinant, or inf on failure.

    Only the upper triangle is read. With the Cholesky factorisation matrix = U' U, the triangle
    U^-1 is written into `root`, so that root @ root.T is the inverse. Pass zeros of the matrix's
    shape for `root`, or an array with no rows if you do not need it.
    """
    size = len(matrix)
    if not potrf(matrix):
        return np.inf
    log_det = 0.0
    for i in range(size):
        log_det += 2 * np.log(matrix[i, i])
    if not (finite(log_det) and trtri(matrix)):
        return np.inf
    for i in range(len(root)):
        for j in range(i, size):
            root[i, j] = matrix[i, j]
    lauum(matrix)
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return log_det


@kernel(read_only(2), types.float64[:, ::1])
def inverse_root(matrix: Array, root: Array) -> float:
    """Write L^-1 into `root`, where matrix = L L'. Return log det(matrix), or inf on failure.

    L is lower triangular, and root.T @ root is the matrix's inverse. Elimination over whole rows
    vectorises well, and is faster than LAPACK on blocks of a few dozen rows.
    """
    size = len(matrix)
    log_det = 0.0
    for i in range(size):
        for c in range(size):
            root[i, c] = matrix[i, c]
    pivot_row = empty(size)
    for j in range(size):
        pivot = root[j, j]
        if not 0.0 < pivot < np.inf:
            return np.inf
        log_det += np.log(pivot)
        root[j, j] = 1.0
        for c in range(size):
            pivot_row[c] = root[j, c]
        # Four rows at a time: on rows this short, starting a loop costs as much as running it.
        odd = j + 1 + (size - j - 1) % 4
        reciprocal = 1.0 / pivot
        for i in range(odd, size, 4):
            first = root[i]
            second = root[i + 1]
            third = root[i + 2]
            fourth = root[i + 3]
            first[j] = second[j] = third[j] = fourth[j] = 0.0
            f1 = pivot_row[i] * reciprocal
            f2 = pivot_row[i + 1] * reciprocal
            f3 = pivot_row[i + 2] * reciprocal
            f4 = pivot_row[i + 3] * reciprocal
            for c in range(size):
                entry = pivot_row[c]
                first[c] -= f1 * entry
                second[c] -= f2 * entry
                third[c] -= f3 * entry
                fourth[c] -= f4 * entry
        for i in range(j + 1, odd):
            factor = pivot_row[i] * reciprocal
            root[i, j] = 0.0
            for c in range(size):
                root[i, c] -= factor * pivot_row[c]
        scale = 1.0 / np.sqrt(pivot)
        for c in range(size):
            root[j, c] = pivot_row[c] * scale if c <= j else 0.0
    return log_det


@kernel(read_only(3), types.boolean)
def each_oriented(fields: Array, transposed: bool) -> Array:
    """A contiguous copy of fields (k, rows, cols), or of their transposes."""
    count, rows, cols = fields.shape
    copy = empty(count, cols, rows) if transposed else empty(count, rows, cols)
    for k in range(count):
        for i in range(rows):
            if transposed:
                for j in range(cols):
                    copy[k, j, i] = fields[k, i, j]
            else:
                for j in range(cols):
                    copy[k, i, j] = fields[k, i, j]
    return copy


@kernel(read_only(2), types.boolean)
def oriented(matrix: Array, transposed: bool) -> Array:
    """Return a contiguous copy of a matrix, or of its transpose."""
    return each_oriented(reshaped(matrix, 1, len(matrix), matrix.shape[1]), transposed)[0]


@helper
def waves(size: int, first: int, count: int, others: int) -> tuple[Array, Array]:
    """Return the cosines and the sines of 2 pi i j / size, each of shape (count, others).

    The index i starts at `first`, and j starts at 0.
    """
    cos_table = zeros(size)
    sin_table = zeros(size)
    cos_table[0] = 1.0
    for i in range(1, size // 2 + 1):
        cos_table[i] = np.cos(2 * np.pi * i / size)
        sin_table[i] = np.sin(2 * np.pi * i / size)
        cos_table[size - i] = cos_table[i]
        sin_table[size - i] = -sin_table[i]
    cos = empty(count, others)
    sin = empty(count, others)
    for i in range(count):
        phase = 0
        step = (first + i) % size
        for j in range(others):
            cos[i, j] = cos_table[phase]
            sin[i, j] = sin_table[phase]
            phase += step if phase + step < size else step - size
    return cos, sin


@helper
def normal_residuals(gram: Array, variances: Array, weights: Array) -> Array:
    """Return b - A beta, the residuals of the normal equations in `evidence`.

    `weights` is the vector (1, -beta), of length p + 1. The result has length p.
    """
    residuals = empty(len(variances))
    for i in range(len(variances)):
        total = weights[i + 1] / variances[i]
        for j in range(len(weights)):
            total += gram[i + 1, j] * weights[j]
        residuals[i] = total
    return residuals


@kernel(read_only(2), read_only(1))
def evidence(gram: Array, variances: Array) -> tuple[float, Array]:
    """Integrate zero-mean Gaussian coefficients out of a Gaussian likelihood.

    The response y has mean X beta and precision Q. The p coefficients have the prior beta ~
    Normal(0, D), with D = diag(variances). `gram` is [y X]' Q [y X], of shape (p + 1, p + 1). With
    A = X' Q X + D^-1 and b = X' Q y, the posterior of beta is Normal(A^-1 b, A^-1), and

        deviance = y' Q y - b' A^-1 b + log det(I + D^1/2 X' Q X D^1/2).

    Return the deviance, which replaces y' Q y in -2 log p(y), and its gradient with respect to
    `gram`. That gradient is the matrix of posterior second moments of the vector (1, -beta).
    """
    size = len(variances)
    moments = zeros(size + 1, size + 1)
    covariance = empty(size, size)
    sd = empty(size)
    for i in range(size):
        sd[i] = np.sqrt(variances[i])
    for i in range(size):
        for j in range(size):
            covariance[i, j] = sd[i] * gram[i + 1, j + 1] * sd[j]
        covariance[i, i] += 1.0
    deviance = invert(covariance, covariance[:0]) + gram[0, 0]
    if not finite(deviance):
        return np.inf, moments
    weights = zeros(size + 1)
    weights[0] = 1.0
    for i in range(size):
        for j in range(size):
            moments[i + 1, j + 1] = sd[i] * covariance[i, j] * sd[j]
            weights[i + 1] -= moments[i + 1, j + 1] * gram[0, j + 1]
    # An explicit inverse loses its digits as the noise vanishes beside the effects. One step of
    # iterative refinement restores them. The remaining error has only a second-order effect on the
    # deviance, because the coefficients minimise it.
    residuals = normal_residuals(gram, variances, weights)
    for i in range(size):
        for j in range(size):
            weights[i + 1] -= moments[i + 1, j + 1] * residuals[j]
    residuals = normal_residuals(gram, variances, weights)
    for i in range(size):
        deviance += weights[i + 1] * (gram[0, i + 1] + residuals[i])
    for i in range(size + 1):
        for j in range(size + 1):
            moments[i, j] += weights[i] * weights[j]
    return deviance, moments


@kernel(read_only(3, types.boolean), types.int64)
def run_end(observed: Mask, start: int) -> int:
    """Return the index of the first replicate after `start` whose gaps differ from its gaps.

    `observed` has shape (k, rows, cols). If there is no such replicate, return k.
    """
    count, rows, cols = observed.shape
    for k in range(start + 1, count):
        for i in range(rows):
            for j in range(cols):
                if observed[k, i, j] != observed[start, i, j]:
                    return k
    return count


@kernel(types.float64, read_only(2), read_only(2), read_only(2, types.boolean))
def gaussian_log_density(log_det: float, field: Array, solved: Array, observed: Mask) -> float:
    """Return -(log det C + y' Q y + (n - m) log 2 pi) / 2, or -inf if that is not finite.

    `field` is y and `solved` is Q y, both of shape (rows, cols).
    """
    deviance = log_det
    for i in range(field.shape[0]):
        for j in range(field.shape[1]):
            if observed[i, j]:
                deviance += LOG_2PI + field[i, j] * solved[i, j]
    return -0.5 * deviance if finite(deviance) else -np.inf


@kernel(types.float64, read_only(3), read_only(3))
def gram_matrix(log_det: float, fields: Array, solved: Array) -> Array:
    """Return Y Q Y' (k, k), from the fields Y and `solved` = Y Q, both (k, rows, cols).

    The fields must hold no NaN. The result is zero if `log_det` shows that the solve failed.
    """
    count = len(fields)
    size = fields.shape[1] * fields.shape[2]
    gram = zeros(count, count)
    if finite(log_det):
        gemm_nt(1.0, reshaped(fields, count, size), reshaped(solved, count, size), 0.0, gram)
    return gram


@kernel(read_only(2), read_only(3))
def mix(weights: Array, fields: Array) -> Array:
    """Return (W + W') Y, for weights W (k, k) and fields Y (k, rows, cols)."""
    count = len(fields)
    size = fields.shape[1] * fields.shape[2]
    both = empty(count, count)
    mixed = empty(*fields.shape)
    for a in range(count):
        for b in range(count):
            both[a, b] = weights[a, b] + weights[b, a]
    gemm_nn(1.0, both, reshaped(fields, count, size), 0.0, reshaped(mixed, count, size))
    return mixed
