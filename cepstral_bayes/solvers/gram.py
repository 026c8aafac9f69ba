"""The log-determinant and the Gram matrix of fixed fields under many covariances, with no gradient.

A variety or a gap is an indicator column, so its products are sums of the precision's entries.
"""

import numpy as np
from numba import types
from scipy import fft
from scipy.linalg import lapack

from .algebra import Array, Cells, Mask, finite, gram_matrix, oriented
from .interface import EXACT_KERNELS
from .levinson import sweep
from .native import gemm_nt, given, kernel


@kernel(given(2), *[given(1, types.int64)] * 2, given(1), given(1))
def sparse_gram(
    acf: Array, cells: Cells, owners: Cells, values: Array, levels: Array
) -> tuple[float, Array]:
    """On a complete grid no wider than it is long.

    Field k is `levels[k]` everywhere, plus `values` at the `cells` (in order) that it owns.
    """
    lines, width = (acf.shape[0] + 1) // 2, (acf.shape[1] + 1) // 2
    size, count = lines * width, len(levels)
    gram, solved_ones = np.zeros((count, count)), np.zeros((1, size))
    log_det, taps = sweep(oriented(acf, False), np.ones((1, size)), cells[:0].copy(), solved_ones)
    if not finite(log_det):
        return np.inf, gram
    # Gohberg and Heinig: each block of the precision is the one above and left of it, plus a
    # product of two blocks of the last filter, less a product of two others.
    plus, minus = np.zeros((size, 2 * width)), np.zeros((size, 2 * width))
    span = taps.shape[1]
    for i in range(span):
        for c in range(width):
            plus[i, c] = minus[i, c] = taps[c, span - 1 - i]
            if i >= width:
                plus[size + width - 1 - i, width + c] = taps[c, span - 1 - i]
                minus[size + width - 1 - i, width + c] = -taps[c, span - 1 - i]
    band, rows, entry = np.zeros((width, size)), np.zeros((count, size)), 0
    for start in range(0, size, width):
        gemm_nt(1.0, plus[start : start + width], minus[start:], 1.0, band[:, : size - start])
        while entry < len(cells) and cells[entry] < start + width:
            source, target = band[cells[entry] - start], rows[owners[entry], start:]
            value = values[entry]
            for j in range(size - start):
                target[j] += value * source[j]
            for j in range(width):
                target[j] -= 0.5 * value * source[j]  # the transpose brings the other half
            entry += 1
    with_ones = levels * (0.5 * solved_ones.sum())
    for e in range(len(cells)):
        with_ones[owners[e]] += values[e] * solved_ones[0, cells[e]]
    for a in range(count):
        source, target = rows[a], gram[a]
        for b in range(count):
            target[b] = levels[a] * with_ones[b]
        for e in range(len(cells)):
            target[np.uint64(owners[e])] += values[e] * source[np.uint64(cells[e])]
    for a in range(count):
        for b in range(a + 1):
            gram[a, b] = gram[b, a] = gram[a, b] + gram[b, a]
    return log_det, gram


class ExactGram:
    """Call it with an acf. A covariance that cannot be factorised has log-determinant inf."""

    def __init__(self, fields: Array, observed: Mask, method: str) -> None:
        self._dense = fields, np.ascontiguousarray(observed)
        self._solve, self._count = EXACT_KERNELS[method], len(fields)
        self._sparse: tuple[np.ndarray, ...] = ()
        if method == "dense" or len(fields) + (~observed).sum() / 3 < min(observed.shape) / 2:
            return
        self._transposed = observed.shape[1] > observed.shape[0]
        if self._transposed:
            fields, observed = fields.swapaxes(1, 2), observed.T
        # A centred indicator is a constant, but for a few cells.
        levels = np.quantile(fields[:, observed], 0.5, axis=1, method="lower")
        departures = ((fields - levels[:, None, None]) * observed).reshape(len(fields), -1)
        owners, cells = np.nonzero(departures)
        gaps = np.flatnonzero(~observed)
        entries = (
            np.r_[cells, gaps],
            np.r_[owners, len(fields) + np.arange(len(gaps))],
            np.r_[departures[owners, cells], np.ones(len(gaps))],
        )
        order = np.argsort(entries[0], kind="stable")
        self._sparse = (*(part[order] for part in entries), np.r_[levels, np.zeros(len(gaps))])

    def __call__(self, acf: Array) -> tuple[float, Array]:
        if not self._sparse:
            log_det, _, solved, _ = self._solve(np.ascontiguousarray(acf), *self._dense, False)
            return log_det, gram_matrix(log_det, self._dense[0], solved)
        acf, count = np.ascontiguousarray(acf.T if self._transposed else acf), self._count
        log_det, gram = sparse_gram(acf, *self._sparse)
        if len(gram) == count:
            return log_det, gram
        # A gap is a regressor whose coefficient has a flat prior.
        root, failed = lapack.dpotrf(gram[count:, count:])
        if failed:
            return np.inf, gram[:count, :count]
        half = lapack.dtrtrs(root, gram[count:, :count], trans=1)[0]
        return log_det + 2 * np.log(np.diag(root)).sum(), gram[:count, :count] - half.T @ half


class ProjectedGram:
    """An approximate Gram matrix, from the fields' exact solves under some other covariances.

    Each new solve is sought among those (Galerkin's method), so the error is of second order.
    """

    def __init__(self, fields: Array, solves: Array, typical_acf: Array, kept: list[int]) -> None:
        """`solves` is (covariance, field, rows, cols). Each field keeps its `kept` directions."""
        self._mesh = tuple(fft.next_fast_len(n, real=True) for n in typical_acf.shape)
        self._lags = np.ix_(*(np.arange(n) - n // 2 for n in typical_acf.shape))
        typical, parts = self._eigenvalues(typical_acf), []
        for own, most in zip(solves.swapaxes(0, 1), kept, strict=True):
            waves = self._waves(own)
            energy = (waves * typical) @ waves.T
            sizes = np.sqrt(np.maximum(np.diag(energy), 1e-300))
            leading = _whitening(energy / np.outer(sizes, sizes))[-most:]
            parts.append(np.tensordot(leading / sizes, own, 1))
        basis = np.concatenate(parts)
        waves = self._waves(basis)
        whitening = _whitening((waves * typical) @ waves.T)
        self._basis = whitening @ waves
        self._products = whitening @ np.tensordot(basis, fields, ((1, 2), (1, 2)))

    def _waves(self, fields: Array) -> Array:
        """Real coordinates in which any covariance of the grid is diagonal."""
        waves = fft.fft2(fields, self._mesh, norm="ortho")
        return (waves.real - waves.imag).reshape(len(fields), int(np.prod(self._mesh)))

    def _eigenvalues(self, acf: Array) -> Array:
        wrapped = np.zeros(self._mesh)
        wrapped[self._lags] = acf
        half = fft.rfft2(wrapped).real
        mirrored = np.roll(half[::-1, (self._mesh[1] - 1) // 2 : 0 : -1], 1, axis=0)
        return np.hstack([half, mirrored]).ravel()

    def __call__(self, acf: Array) -> Array:
        covariance = (self._basis * self._eigenvalues(acf)) @ self._basis.T
        return self._products.T @ np.linalg.solve(covariance, self._products)


def _whitening(covariance: Array) -> Array:
    """Rows that give independent unit combinations, the largest last; none for rounding error."""
    sizes, vectors = np.linalg.eigh(covariance)
    real = sizes > 1e-9 * sizes[-1]
    return (vectors[:, real] / np.sqrt(sizes[real])).T
