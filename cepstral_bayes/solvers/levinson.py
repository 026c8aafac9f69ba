"""The block Levinson solver: predict each line of the grid from the lines before it.

Lines run along the shorter side. The covariance is symmetric about both diagonals, so the
backward predictor is the forward one reversed. Gaps are a correction of low rank.
"""

import numpy as np
from numba import types

from .algebra import Array, Mask, add_diagonals, add_lag_sums, inverse_root, oriented
from .native import gemm_nn, gemm_nt, gemm_tn, given, helper, kernel

# The predictor stops growing once its errors correlate less than this with all earlier lines.
NEGLIGIBLE_CORRELATION = 1e-9


@helper
def _first_lines(acf: Array) -> Array:
    """Covariances of the first line (rows) with every cell (columns)."""
    lines, width = (acf.shape[0] + 1) // 2, (acf.shape[1] + 1) // 2
    top = np.empty((width, lines * width))
    for a in range(width):
        for t in range(lines):
            source, target = acf[lines - 1 + t, width - 1 - a :], top[a, t * width :]
            for c in range(width):
                target[c] = source[c]
    return top


@helper
def _predicts_fully(top: Array, active: Array, root: Array) -> bool:
    """Whether one generic mixture of the prediction errors is uncorrelated with all the past.

    One vanishing reflection proves nothing: a model with only lag 3 has two before the third.
    """
    span, width = active.shape
    probe, mixture = np.zeros(width), np.zeros(span)
    for a in range(width):
        weight = np.sin(1.0 + 2.4 * a * (a + 1))
        for c in range(width):
            probe[c] += weight * root[a, c]
    for i in range(span):
        for c in range(width):
            mixture[i] += active[i, c] * probe[c]
    limit = 2 * NEGLIGIBLE_CORRELATION * np.sqrt(width) / root[width - 1, width - 1]
    for start in range(width, top.shape[1] - span + 1, width):
        for a in range(width):
            covariances, total = top[a, start:], 0.0
            for i in range(span):
                total += covariances[i] * mixture[i]
            if not abs(total) < limit:
                return False
    return True


@helper
def _grow(top: Array, taps: Array, span: int, errors: Array, root: Array, spare: Array) -> bool:
    """Let the predictor in the last `span` rows of `taps` use one more line, if that helps."""
    size, width = taps.shape
    active = taps[size - span :]
    cross, backward = np.empty((width, width)), np.empty((width, width))
    half, reflection = np.empty((width, width)), np.empty((width, width))
    gemm_nn(1.0, top[:, width : width + span], active, 0.0, cross)
    for a in range(width):
        for c in range(width):
            backward[a, c] = root[width - 1 - a, width - 1 - c]
    gemm_nn(1.0, backward, cross, 0.0, half)
    gemm_nt(1.0, half, root, 0.0, reflection)
    large = 0
    for a in range(width):
        for c in range(width):
            large += not abs(reflection[a, c]) < NEGLIGIBLE_CORRELATION
    if large == 0 and _predicts_fully(top, active, root):
        return False
    gemm_tn(1.0, backward, half, 0.0, reflection)
    gemm_tn(-1.0, half, half, 1.0, errors)
    source, target, last = taps.ravel(), spare.ravel(), np.uint64(size * width - 1)
    for i in range(np.uint64(span * width)):
        target[i] = source[last - i]
    gemm_nn(-1.0, spare[:span], reflection, 1.0, taps[size - span - width : size - width])
    return True


@helper
def _sweep(acf: Array, values: Array, gaps: Array, solved: Array) -> tuple[float, Array]:
    """Apply the complete grid's precision to `values`, then to a unit vector at each gap.

    Returns the log-determinant and the last prediction-error filter, whitened.
    """
    top = _first_lines(acf)
    width, size = top.shape
    count = len(values)
    taps, spare = np.zeros((size, width)), np.empty((size, width))
    errors, root = np.empty((width, width)), np.empty((width, width))
    for a in range(width):
        taps[size - width + a, a] = 1.0
        for c in range(width):
            errors[a, c] = top[a, c]
    raw, white = np.empty((len(solved), width)), np.empty((len(solved), width))
    span, growing, log_det, step, passed = width, True, 0.0, 0.0, 0
    for end in range(width, size + 1, width):
        if growing and end > width:
            growing = _grow(top, taps, span, errors, root, spare)
            span += width * growing
        if growing:
            step = inverse_root(errors, root)
            if not np.isfinite(step):
                return np.inf, spare[:0]
        log_det += step
        active, start = taps[size - span :], end - span
        gemm_nn(1.0, values[:, start:end], active, 0.0, raw[:count])
        while passed < len(gaps) and gaps[passed] < end:
            passed += 1
        for g in range(passed):
            for c in range(width):
                raw[count + g, c] = active[gaps[g] - start, c] if gaps[g] >= start else 0.0
        used = count + passed
        gemm_nt(1.0, raw[:used], root, 0.0, white[:used])
        gemm_nn(1.0, white[:used], root, 0.0, raw[:used])
        gemm_nt(1.0, raw[:used], active, 1.0, solved[:used, start:end])
    gemm_nt(1.0, taps[size - span :], root, 0.0, spare[:span])
    return log_det, spare[:span]


@helper
def _add_precision_lag_sums(taps: Array, lines: int, sums: Array) -> None:
    """Gohberg and Heinig: taps j and j + h of the last filter meet (lines - h - 2j) times."""
    span, width = taps.shape
    depth = span // width
    stacked, weighted = np.empty((span, width)), np.empty((span, width))
    block = np.empty((width, width))
    for t in range(depth):
        for a in range(width):
            for c in range(width):
                stacked[t * width + c, a] = taps[t * width + a, c]
    source, target = stacked.ravel(), weighted.ravel()
    for lag in range(depth):
        for t in range(lag, depth):
            meetings = float(lines - lag - 2 * (depth - 1 - t))
            for i in range(np.uint64(t * width * width), np.uint64((t + 1) * width * width)):
                target[i] = meetings * source[i]
        gemm_tn(1.0, weighted[lag * width :], stacked[: span - lag * width], 0.0, block)
        add_diagonals(block, lag, sums)


@helper
def _precision_diagonal(taps: Array, size: int) -> Array:
    span, width = taps.shape
    diagonal = np.zeros(size)
    for i in range(span):
        energy, lag, a = 0.0, (span - 1 - i) // width, i % width
        for c in range(width):
            energy += taps[i, c] ** 2
        for t in range(size // width - lag):
            diagonal[t * width + a] += energy
        for t in range(lag):
            diagonal[t * width + width - 1 - a] -= energy
    return diagonal


@kernel(given(2), given(3), given(2, types.boolean), types.boolean)
def levinson_solve(
    acf: Array, fields: Array, observed: Mask, gradient: bool
) -> tuple[float, Array, Array, Array]:
    """As `dense_solve`."""
    count, rows, cols = fields.shape
    transposed, size = cols > rows, rows * cols
    lines, width = max(rows, cols), min(rows, cols)
    down, across = (1, width) if transposed else (width, 1)
    result, variances = np.zeros(fields.shape), np.zeros((rows, cols))
    values, gaps, m = np.zeros((count, size)), np.empty(size, np.int64), 0
    for cell in range(size):
        if not observed[cell // down % rows, cell // across % cols]:
            gaps[m] = cell
            m += 1
    for k in range(count):
        for i in range(rows):
            for j in range(cols):
                if observed[i, j]:
                    values[k, i * down + j * across] = fields[k, i, j]
    solved = np.zeros((count + m, size))
    log_det, taps = _sweep(oriented(acf, transposed), values, gaps[:m], solved)

    # The observed cells' precision is the complete grid's less correction' correction.
    between, root, correction = np.empty((m, m)), np.empty((m, m)), np.empty((m, size))
    for g in range(m):
        for h in range(m):
            between[g, h] = solved[count + g, gaps[h]]
    log_det += inverse_root(between, root)
    if not np.isfinite(log_det):
        return np.inf, np.zeros(acf.shape), result, variances
    if m > 0:
        loadings = np.empty((count, m))
        gemm_nn(1.0, root, solved[count:], 0.0, correction)
        gemm_nt(1.0, values, correction, 0.0, loadings)
        gemm_nn(-1.0, loadings, correction, 1.0, solved[:count])
    for k in range(count):
        for i in range(rows):
            for j in range(cols):
                if observed[i, j]:
                    result[k, i, j] = solved[k, i * down + j * across]

    sums = np.zeros((2 * lines - 1, 2 * width - 1))
    if gradient:
        _add_precision_lag_sums(taps, lines, sums)
        if m > 0:
            stacked = np.empty((lines * m, width))
            for g in range(m):
                for t in range(lines):
                    source, target = correction[g, t * width :], stacked[t * m + g]
                    for c in range(width):
                        target[c] = source[c]
            add_lag_sums(-1.0, stacked, stacked, m, sums)
    else:
        diagonal = _precision_diagonal(taps, size)
        for g in range(m):
            for cell in range(size):
                diagonal[cell] -= correction[g, cell] ** 2
        for g in range(m):
            variance = 0.0
            for h in range(m):
                variance += root[h, g] ** 2
            diagonal[gaps[g]] = 1.0 / variance
        for i in range(rows):
            for j in range(cols):
                variances[i, j] = 1.0 / diagonal[i * down + j * across]
    return log_det, oriented(sums, transposed), result, variances


@kernel(given(2), given(3), types.boolean)
def levinson_filter(acf: Array, fields: Array, colour: bool) -> Array:
    """Whiten complete fields, or `colour` white noise. NaN where the acf cannot be factorised."""
    count, rows, cols = fields.shape
    transposed = cols > rows
    top = _first_lines(oriented(acf, transposed))
    width, size = top.shape
    down, across = (1, width) if transposed else (width, 1)
    source, target = np.empty((count, size)), np.zeros((count, size))
    for k in range(count):
        for i in range(rows):
            for j in range(cols):
                source[k, i * down + j * across] = fields[k, i, j]
    taps, spare = np.zeros((size, width)), np.empty((size, width))
    errors, root = np.empty((width, width)), np.empty((width, width))
    factor, raw = np.empty((width, width)), np.empty((count, width))
    for a in range(width):
        taps[size - width + a, a] = 1.0
        for c in range(width):
            errors[a, c] = top[a, c]
    span, growing = width, True
    for end in range(width, size + 1, width):
        if growing and end > width:
            growing = _grow(top, taps, span, errors, root, spare)
            span += width * growing
        if growing:
            if not np.isfinite(inverse_root(errors, root)):
                return np.full(fields.shape, np.nan)
            gemm_nt(1.0, errors, root, 0.0, factor)
        line = target[:, end - width : end]
        if colour:
            gemm_nt(1.0, source[:, end - width : end], factor, 0.0, line)
            past = target[:, end - span : end - width]
            gemm_nn(-1.0, past, taps[size - span : size - width], 1.0, line)
        else:
            gemm_nn(1.0, source[:, end - span : end], taps[size - span :], 0.0, raw)
            gemm_nt(1.0, raw, root, 0.0, line)
    result = np.empty(fields.shape)
    for k in range(count):
        for i in range(rows):
            for j in range(cols):
                result[k, i, j] = target[k, i * down + j * across]
    return result
