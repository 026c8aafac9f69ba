"""The block Levinson solver: predict each line of the grid from the lines before it.

Lines run along the shorter side, so the grid has `lines` lines of `width` cells. The filter A[t]
turns a field into the errors of predicting line t from the earlier lines. Its coefficients are
called taps. The errors have covariance V[t] (width, width), and the errors of different lines are
independent. So the complete grid has

    P = sum_t A[t]' V[t]^-1 A[t]    and    log det P^-1 = sum_t log det V[t].

The covariance is symmetric about both diagonals, so the backward predictor is the forward one
reversed. Gaps are a correction of low rank.
"""

import numpy as np
from numba import types

from ..arrays import Array, Mask
from ..jit.intrinsics import empty, gemm_nn, gemm_nt, integer_zeros, reshaped, zeros
from ..jit.native import helper, kernel, read_only
from .algebra import each_oriented, finite, inverse_root, oriented
from .lag_sums import across_width, add_lag_sums

# The predictor stops growing once its errors correlate less than this with all earlier lines.
NEGLIGIBLE_CORRELATION = 1e-9
# For this few fields, BLAS spends longer packing the taps than plain loops spend multiplying.
_FEW_FIELDS = 3


@helper
def _start(acf: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Return the state of the recursion before the first line.

    covariances   (n, width)       each cell's covariances with the first line
    taps          (width, length)  the filter A, which grows leftwards from the last column
    errors        (width, width)   the errors' covariance V
    root          (width, width)   room for the inverse Cholesky factor of V
    spare         (width, length)  room for a reversed copy of the taps
    """
    lines = (acf.shape[0] + 1) // 2
    width = (acf.shape[1] + 1) // 2
    size = lines * width
    covariances = empty(size, width)
    for t in range(lines):
        for c in range(width):
            source = acf[lines - 1 - t, width - 1 - c :]
            for a in range(width):
                covariances[t * width + c, a] = source[a]
    # Each row takes an odd number of cache lines, so that rows do not evict one another.
    length = (size + 7) // 16 * 16 + 8
    taps = zeros(width, length)
    for a in range(width):
        taps[a, length - width + a] = 1.0
    errors = oriented(covariances[:width], False)
    return covariances, taps, errors, empty(width, width), empty(width, length)


@helper
def _predicts_fully(covariances: Array, taps: Array, span: int, root: Array) -> bool:
    """Test whether the prediction errors are uncorrelated with all earlier lines.

    To save time, it tests one arbitrary mixture of the errors. A single reflection coefficient of
    zero would prove nothing: in a model with only lag 3, the first two are zero and the third is
    not.
    """
    size, width = covariances.shape
    probe = zeros(1, width)
    mixture = empty(1, span)
    correlations = empty(1, width)
    for a in range(width):
        weight = np.sin(1.0 + 2.4 * a * (a + 1))
        for c in range(width):
            probe[0, c] += weight * root[a, c]
    gemm_nn(1.0, probe, taps[:, -span:], 0.0, mixture)
    limit = 2 * NEGLIGIBLE_CORRELATION * np.sqrt(width) / root[width - 1, width - 1]
    for start in range(width, size - span + 1, width):
        gemm_nn(1.0, mixture, covariances[start : start + span], 0.0, correlations)
        for a in range(width):
            if not abs(correlations[0, a]) < limit:
                return False
    return True


@helper
def _grow(
    covariances: Array, taps: Array, span: int, errors: Array, root: Array, spare: Array
) -> bool:
    """Extend the filter by one earlier line, in place. Return False if that would not help.

    The filter A is the last `span` columns of `taps`, V is `errors`, and root' root = V^-1. Let D
    (width, width) be the covariance of the errors with the new line, and let J reverse the order of
    rows or of columns. With the reflection coefficient R = D J V^-1 J,

        A  becomes  [0, A] - R [J A J, 0]
        V  becomes  V - R D'.
    """
    width, length = taps.shape
    scratch = empty(4, width, width)
    cross = scratch[0]
    backward = scratch[1]
    half = scratch[2]
    reflection = scratch[3]
    gemm_nn(1.0, taps[:, -span:], covariances[width : width + span], 0.0, cross)
    for a in range(width):
        for c in range(width):
            backward[a, c] = root[width - 1 - c, width - 1 - a]
    gemm_nn(1.0, cross, backward, 0.0, half)
    gemm_nn(1.0, root, half, 0.0, reflection)
    large = 0
    for a in range(width):
        for c in range(width):
            if not abs(reflection[a, c]) < NEGLIGIBLE_CORRELATION:
                large += 1
    if large == 0 and _predicts_fully(covariances, taps, span, root):
        return False
    gemm_nt(1.0, half, backward, 0.0, reflection)
    gemm_nt(-1.0, half, half, 1.0, errors)
    last = np.uint64(length - 1)
    for a in range(width):
        source = taps[width - 1 - a]
        target = spare[a]
        for i in range(np.uint64(span)):
            target[i] = source[last - i]
    gemm_nn(-1.0, reflection, spare[:, :span], 1.0, taps[:, -span - width : -width])
    return True


@helper
def _predict(values: Array, start: int, taps: Array, span: int, errors: Array) -> None:
    """Write A y[start : start + span] into a row of `errors`, for each row y of `values`.

    The filter A is the last `span` columns of `taps`.
    """
    if len(values) > _FEW_FIELDS:
        gemm_nt(1.0, values[:, start : start + span], taps[:, -span:], 0.0, errors[: len(values)])
        return
    first_value = np.uint64(start)
    first_tap = np.uint64(taps.shape[1] - span)
    for k in range(len(values)):
        for a in range(len(taps)):
            total = 0.0
            for i in range(np.uint64(span)):
                total += values[k, first_value + i] * taps[a, first_tap + i]
            errors[k, a] = total


@helper
def _spread(weights: Array, taps: Array, span: int, start: int, solved: Array) -> None:
    """Add A' w to a row of `solved` from `start` on, for each row w of `weights`.

    This is the transpose of `_predict`.
    """
    if len(weights) > _FEW_FIELDS:
        gemm_nn(1.0, weights, taps[:, -span:], 1.0, solved[: len(weights), start : start + span])
        return
    first_value = np.uint64(start)
    first_tap = np.uint64(taps.shape[1] - span)
    for k in range(len(weights)):
        for a in range(len(taps)):
            weight = weights[k, a]
            for i in range(np.uint64(span)):
                solved[k, first_value + i] += weight * taps[a, first_tap + i]


@kernel(read_only(2), read_only(2), read_only(1, types.int64), types.float64[:, ::1])
def sweep(acf: Array, values: Array, gaps: Array, solved: Array) -> tuple[float, Array]:
    """Multiply the fields `values` (k, n), and a unit vector at each gap, by the precision P.

    The products are added to `solved` (k + m, n), which should hold zeros. `gaps` lists the m cells
    in increasing order. Return log det P^-1, or inf on failure, and the last line's whitened filter
    L^-1 A, of shape (width, span), where V = L L'.
    """
    covariances, taps, errors, root, spare = _start(acf)
    (size, width) = covariances.shape
    count = len(values)
    raw = empty(len(solved), width)
    white = empty(len(solved), width)
    span = width
    growing = True
    log_det = 0.0
    step = 0.0
    passed = 0
    for end in range(width, size + 1, width):
        if growing and end > width:
            growing = _grow(covariances, taps, span, errors, root, spare)
            if growing:
                span += width
        if growing:
            step = inverse_root(errors, root)
            if not finite(step):
                return np.inf, empty(width, 0)
        log_det += step
        active = taps[:, -span:]
        start = end - span
        _predict(values, start, taps, span, raw)
        while passed < len(gaps) and gaps[passed] < end:
            passed += 1
        for g in range(passed):
            for c in range(width):
                raw[count + g, c] = active[c, gaps[g] - start] if gaps[g] >= start else 0.0
        used = count + passed
        gemm_nt(1.0, raw[:used], root, 0.0, white[:used])
        gemm_nn(1.0, white[:used], root, 0.0, raw[:used])
        _spread(raw[:used], taps, span, start, solved)
    whitened = empty(width, span)
    gemm_nn(1.0, root, taps[:, -span:], 0.0, whitened)
    return log_det, whitened


@helper
def _precision_lag_sums(taps: Array, correction: Array) -> Array:
    """Return the lag sums of Q = P - correction' correction, where `correction` is (m, n).

    `taps` is the whitened filter from `sweep`. By the formula of Gohberg and Heinig, the product of
    two taps that lie i and j lines back counts lines - i - j times in the lag sums of P.
    """
    width, span = taps.shape
    gaps, size = correction.shape
    depth = span // width
    lines = size // width
    sums = zeros(2 * lines - 1, 2 * width - 1)
    filters = across_width(reshaped(taps, width, depth, width))
    add_lag_sums(filters, filters, lines - 2.0 * (depth - 1), 1.0, sums)
    if gaps > 0:
        fields = across_width(reshaped(correction, gaps, lines, width))
        add_lag_sums(fields, fields, -1.0, 0.0, sums)
    return sums


@helper
def _precision_diagonal(taps: Array, correction: Array) -> Array:
    """Return the diagonal (n,) of Q, from the same arguments as `_precision_lag_sums`."""
    (width, span) = taps.shape
    size = correction.shape[1]
    diagonal = zeros(size)
    for i in range(span):
        energy = 0.0
        lag = (span - 1 - i) // width
        a = i % width
        for c in range(width):
            energy += taps[c, i] ** 2
        for t in range(size // width - lag):
            diagonal[t * width + a] += energy
        for t in range(lag):
            diagonal[t * width + width - 1 - a] -= energy
    for g in range(len(correction)):
        for cell in range(size):
            diagonal[cell] -= correction[g, cell] ** 2
    return diagonal


@kernel(read_only(2), read_only(3), read_only(2, types.boolean), types.boolean)
def levinson_solve(
    acf: Array, fields: Array, observed: Mask, gradient: bool
) -> tuple[float, Array, Array, Array]:
    """Return the same four results as `dense_solve`, by the block Levinson recursion.

    `sweep` works on the complete grid. The gaps g are then removed by

        Q         = P - P[:, g] P[g, g]^-1 P[g, :]
        log det C = log det P^-1 + log det P[g, g].

    The gaps' covariance given the observed cells is P[g, g]^-1.
    """
    count, rows, cols = fields.shape
    transposed = cols > rows
    size = rows * cols
    lines = max(rows, cols)
    width = min(rows, cols)
    values = reshaped(each_oriented(fields, transposed), count, size)
    gaps = integer_zeros(size)
    m = 0
    for t in range(lines):
        for a in range(width):
            if not (observed[a, t] if transposed else observed[t, a]):
                gaps[m] = t * width + a
                for k in range(count):
                    values[k, gaps[m]] = 0.0
                m += 1
    solved = zeros(count + m, size)
    log_det, taps = sweep(oriented(acf, transposed), values, gaps[:m], solved)

    # With P[g, g] = L L' and correction = L^-1 P[g, :], Q = P - correction' correction.
    between = empty(m, m)
    root = empty(m, m)
    correction = empty(m, size)
    for g in range(m):
        for h in range(m):
            between[g, h] = solved[count + g, gaps[h]]
    log_det += inverse_root(between, root)
    if not finite(log_det):
        return np.inf, zeros(*acf.shape), zeros(*fields.shape), zeros(rows, cols)
    if m > 0:
        loadings = empty(count, m)
        gemm_nn(1.0, root, solved[count:], 0.0, correction)
        gemm_nt(1.0, values, correction, 0.0, loadings)
        gemm_nn(-1.0, loadings, correction, 1.0, solved[:count])
    for k in range(count):
        for g in range(m):
            solved[k, gaps[g]] = 0.0
    result = each_oriented(reshaped(solved[:count], count, lines, width), transposed)
    if gradient:
        sums = oriented(_precision_lag_sums(taps, correction), transposed)
        return log_det, sums, result, zeros(rows, cols)

    variances = _precision_diagonal(taps, correction)
    for cell in range(size):
        variances[cell] = 1.0 / variances[cell]
    for g in range(m):
        variances[gaps[g]] = 0.0
        for h in range(m):
            variances[gaps[g]] += root[h, g] ** 2
    return (
        log_det,
        zeros(*acf.shape),
        result,
        oriented(reshaped(variances, lines, width), transposed),
    )


@kernel(read_only(2), read_only(3), types.boolean)
def levinson_filter(acf: Array, fields: Array, colour: bool) -> Array:
    """Whiten complete fields (k, rows, cols), or with `colour` turn white noise into fields.

    Whitening gives z[t] = L[t]^-1 A[t] y for each line t, where V[t] = L[t] L[t]'. Colouring solves
    the same equations for y. The result is NaN if the covariance cannot be factorised.
    """
    count, rows, cols = fields.shape
    transposed = cols > rows
    covariances, taps, errors, root, spare = _start(oriented(acf, transposed))
    size, width = covariances.shape
    source = reshaped(each_oriented(fields, transposed), count, size)
    target = zeros(count, size)
    factor = empty(width, width)
    raw = empty(count, width)
    span = width
    growing = True
    for end in range(width, size + 1, width):
        if growing and end > width:
            growing = _grow(covariances, taps, span, errors, root, spare)
            if growing:
                span += width
        if growing:
            if not finite(inverse_root(errors, root)):
                return np.full(fields.shape, np.nan)
            gemm_nt(1.0, errors, root, 0.0, factor)
        line = target[:, end - width : end]
        if colour:
            gemm_nt(1.0, source[:, end - width : end], factor, 0.0, line)
            gemm_nt(-1.0, target[:, end - span : end - width], taps[:, -span:-width], 1.0, line)
        else:
            gemm_nt(1.0, source[:, end - span : end], taps[:, -span:], 0.0, raw)
            gemm_nt(1.0, raw, root, 0.0, line)
    return each_oriented(reshaped(target, count, size // width, width), transposed)
