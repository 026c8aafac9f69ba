"""Log det C and the Gram matrix Y Q Y' of fixed fields under many covariances, with no gradient.

The column of a variety or of a gap is an indicator, which is zero in most cells. Its products are
sums of a few entries of the precision, so it needs no solve of its own.
"""

import copy
from typing import NamedTuple

import numpy as np
from numba import types
from scipy import fft

from ..arrays import Array, Cells, Mask
from ..jit.intrinsics import empty, gemm_nn, gemm_nt, gemm_tn, move, reshaped, zeros
from ..jit.native import helper, kernel, read_only
from .algebra import finite, gram_matrix, inverse_root
from .interface import EXACT_KERNELS
from .levinson import sweep

# A field that departs from its level in more than this share of the cells is stored densely.
_DENSE_SHARE = 0.25
# `ProjectedGram` tabulates the lag sums of all pairs of directions if it has at most this many.
# With more directions, reading the table takes longer than an FFT.
_MOST_TABULATED = 20
_ENTRY, _DEPTH, _SLOT, _FIRST, _STOP = range(5)  # the columns of `SparseFields.visits`


class SparseFields(NamedTuple):
    """Fields that are stored as mixtures of a few dense fields, plus single entries.

    Field k is `mixing[:, k] @ dense`, plus `values[e]` at `cells[e]` for each entry e with
    `owners[e] == k`. `dense` has shape (d, n), and `mixing` has shape (d, fields). The entries are
    sorted by cell.
    """

    dense: Array
    mixing: Array
    cells: Cells
    owners: Cells
    values: Array
    visits: Cells  # see `_plan_visits`
    slots: int  # the most fields that are part way through their visits at once

    @classmethod
    def of(cls, fields: Array, observed: Mask) -> "SparseFields":
        """Store the fields (k, rows, cols), and after them an indicator field for each gap."""
        count = len(fields)
        gaps = np.flatnonzero(~observed)
        # A centred indicator equals its median in all but a few cells, so subtract the median.
        levels = np.quantile(fields[:, observed], 0.5, axis=1, method="lower")
        departures = ((fields - levels[:, None, None]) * observed).reshape(count, -1)
        whole = np.flatnonzero((departures != 0).mean(axis=1) > _DENSE_SHARE)
        dense = np.vstack([np.ones(observed.size), departures[whole]])
        mixing = np.zeros((len(dense), count + len(gaps)))
        mixing[0, :count] = levels
        mixing[1 + np.arange(len(whole)), whole] = 1.0
        departures[whole] = 0.0
        owners, cells = np.nonzero(departures)
        values = np.r_[departures[owners, cells], np.ones(len(gaps))]
        cells = np.r_[cells, gaps]
        owners = np.r_[owners, count + np.arange(len(gaps))]
        order = np.argsort(cells, kind="stable")
        cells = cells[order]
        owners = owners[order]
        values = values[order]
        visits, slots = _plan_visits(cells, owners, *observed.shape)
        return cls(np.ascontiguousarray(dense), mixing, cells, owners, values, visits, slots)


def _plan_visits(cells: Cells, owners: Cells, lines: int, width: int) -> tuple[Cells, int]:
    """Order the entries from the outer lines inwards, as the precision's rows are computed.

    Return the visits (entries, 5), and the number of slots that they need. A slot is a row of
    working memory, which holds one field's running sum from its first visit to its last.

    A visit holds an entry, its line's distance from the edge, its owner's slot, and a range of
    entries. The range is empty except at the owner's last visit. There it covers all entries that
    lie at least as far from the edge as the owner's first one.
    """
    depths = np.minimum(cells // width, lines - 1 - cells // width)
    order = np.lexsort((owners, depths))
    visits = np.zeros((len(cells), 5), np.int64)
    visits[:, _ENTRY] = order
    visits[:, _DEPTH] = depths[order]
    left = np.bincount(owners)
    free: list[int] = []
    started: dict[int, tuple[int, int]] = {}
    for visit, owner in zip(visits, owners[order].tolist(), strict=True):
        if owner not in started:
            started[owner] = (free.pop() if free else len(started), visit[_DEPTH])
        slot, depth = started[owner]
        visit[_SLOT] = slot
        left[owner] -= 1
        if not left[owner]:
            reached = [depth * width, (lines - depth) * width]
            visit[_FIRST], visit[_STOP] = np.searchsorted(cells, reached)
            free.append(slot)
            del started[owner]
    return visits, len(free)


@helper
def _generators(taps: Array, size: int) -> tuple[Array, Array]:
    """Return the matrices `plus` and `minus`, each (n, 2 width), that generate the precision.

    `taps` is the whitened filter from `sweep`. By the formula of Gohberg and Heinig,

        P[s, t] = P[s - width, t - width] + plus[s] . minus[t],

    where an entry with a negative index is zero.
    """
    width, span = taps.shape
    plus = zeros(size, 2 * width)
    minus = zeros(size, 2 * width)
    for i in range(span):
        for c in range(width):
            tap = taps[c, span - 1 - i]
            plus[i, c] = minus[i, c] = tap
            if i >= width:
                row = size + width - 1 - i
                plus[row, width + c] = tap
                minus[row, width + c] = -tap
    return plus, minus


@helper
def _add_half_of_sparse_products(taps: Array, fields: SparseFields, gram: Array) -> None:
    """Add to `gram` a matrix H with H + H' = S P S', where S (fields, n) holds the entries.

    P is symmetric about both diagonals, so only the wedge above both diagonals is computed. Each
    row of the wedge serves one cell and, reversed, the opposite cell of the grid.
    """
    cells = fields.cells
    owners = fields.owners
    values = fields.values
    visits = fields.visits
    width = len(taps)
    size = fields.dense.shape[1]
    plus, minus = _generators(taps, size)
    band = zeros(width, size)
    shares = empty(size)
    sums = zeros(fields.slots, size)
    start = -width
    length = size
    for visit in range(len(visits)):
        entry = visits[visit, _ENTRY]
        depth = visits[visit, _DEPTH]
        slot = visits[visit, _SLOT]
        while start < depth * width:
            start += width
            length = size - 2 * start
            block_row = band[:, :length]
            gemm_nt(1.0, plus[start : start + width], minus[start:], 1.0, block_row)
            # A block on a diagonal is shared with the next wedge.
            for j in range(length):
                shares[j] = (0.5 if j < width else 1.0) * (0.5 if j >= length - width else 1.0)
        target = sums[slot, start:]
        value = values[entry]
        cell = cells[entry]
        if cell < start + width:
            source = band[cell - start]
            for j in range(length):
                target[j] += value * shares[j] * source[j]
        if cell >= size - start - width:
            source = band[size - start - 1 - cell]
            last = np.uint64(length - 1)
            for i in range(np.uint64(length)):
                target[i] += value * shares[i] * source[last - i]
        if visits[visit, _FIRST] < visits[visit, _STOP]:
            source = sums[slot]
            target = gram[owners[entry]]
            for e in range(np.uint64(visits[visit, _FIRST]), np.uint64(visits[visit, _STOP])):
                target[np.uint64(owners[e])] += values[e] * source[np.uint64(cells[e])]
            for j in range(size):
                source[j] = 0.0


@helper
def _add_transpose(matrix: Array) -> None:
    """Replace M by M + M' in place.

    It takes four rows at a time, so that each cache line read down a column serves several rows.
    """
    size = len(matrix)
    for top in range(0, size - size % 4, 4):
        for b in range(top):
            for step in range(4):
                a = np.uint64(top + step)
                matrix[a, b] = matrix[b, a] = matrix[a, b] + matrix[b, a]
    for row in range(size):
        for b in range(row - row % 4 if row < size - size % 4 else 0, row + 1):
            matrix[row, b] = matrix[b, row] = matrix[row, b] + matrix[b, row]


_INTEGERS = read_only(1, types.int64)
_SPARSE_FIELDS = (
    read_only(2),
    read_only(2),
    _INTEGERS,
    _INTEGERS,
    read_only(1),
    read_only(2, types.int64),
)


@kernel(read_only(2), types.int64, *_SPARSE_FIELDS, types.int64)
def sparse_gram(
    acf: Array,
    count: int,
    dense: Array,
    mixing: Array,
    cells: Cells,
    owners: Cells,
    values: Array,
    visits: Cells,
    slots: int,
) -> tuple[float, Array]:
    """Return log det C and the Gram matrix (count, count) of the first `count` fields.

    The arguments from `dense` on are the members of a `SparseFields`. Its other fields are the
    indicators of the gaps. The grid must have at least as many rows as columns. Let G = Y P Y' hold
    the products of all those fields on the complete grid, with f for the first `count` and g for
    the gaps. Then

        log det C = log det P^-1 + log det G[g, g]
        gram      = G[f, f] - G[f, g] G[g, g]^-1 G[g, f].
    """
    kept, total = mixing.shape
    solved = zeros(kept, dense.shape[1])
    log_det, taps = sweep(acf, dense, cells[:0], solved)
    if not finite(log_det):
        return np.inf, zeros(count, count)
    among_dense = empty(kept, kept)
    with_dense = empty(kept, total)
    gram = empty(total, total)
    gemm_nt(1.0, solved, dense, 0.0, among_dense)
    gemm_nn(0.5, among_dense, mixing, 0.0, with_dense)
    for k in range(kept):
        for e in range(len(cells)):
            with_dense[k, owners[e]] += values[e] * solved[k, cells[e]]
    gemm_tn(1.0, mixing, with_dense, 0.0, gram)
    fields = SparseFields(dense, mixing, cells, owners, values, visits, slots)
    _add_half_of_sparse_products(taps, fields, gram)
    _add_transpose(gram)
    if total == count:
        return log_det, gram
    # A gap is a regressor whose coefficient has a flat prior.
    gaps = total - count
    between = empty(gaps, gaps)
    root = empty(gaps, gaps)
    half = empty(gaps, count)
    for g in range(gaps):
        for h in range(gaps):
            between[g, h] = gram[count + g, count + h]
    log_det += inverse_root(between, root)
    if not finite(log_det):
        return np.inf, zeros(count, count)
    gemm_nn(1.0, root, gram[count:, :count], 0.0, half)
    gemm_tn(-1.0, half, half, 1.0, gram[:count, :count])
    # Pack the rows together in place, because new memory of this size is slow: its page faults
    # cost more than filling it does.
    packed = reshaped(gram, count, count)
    for a in range(count):
        move(gram[a], packed[a])
    return log_det, packed


@kernel(read_only(2), _INTEGERS, types.float64[:, ::1])
def add_block(block: Array, places: Cells, total: Array) -> None:
    """Add `block` to the submatrix of `total` whose rows and columns are `places`."""
    for a in range(len(places)):
        target = total[places[a]]
        for b in range(len(places)):
            target[np.uint64(places[b])] += block[a, b]


class ExactGram:
    """A function from an acf to log det C and Y Q Y', for fixed fields Y (k, rows, cols).

    If C cannot be factorised, the log-determinant is inf.
    """

    def __init__(self, fields: Array, observed: Mask, method: str) -> None:
        self._fields = fields
        self._observed = np.ascontiguousarray(observed)
        self._solve = EXACT_KERNELS[method]
        self._count = len(fields)
        self._sparse: SparseFields | None = None
        if method == "dense" or len(fields) + (~observed).sum() / 3 < min(observed.shape) / 2:
            return
        self._transposed = observed.shape[1] > observed.shape[0]
        if self._transposed:
            fields = fields.swapaxes(1, 2)
            observed = observed.T
        self._sparse = SparseFields.of(fields, observed)

    def plus(self, fields: Array) -> "ExactGram":
        """Return the `ExactGram` of Y + fields, which reuses the plan for the gaps."""
        twin = copy.copy(self)
        twin._fields = self._fields + fields
        if self._sparse is not None:
            dense = self._sparse.dense
            mixing = self._sparse.mixing
            rows = (fields.swapaxes(1, 2) if self._transposed else fields).reshape(len(fields), -1)
            mixing = np.vstack([mixing, np.eye(len(fields), mixing.shape[1])])
            twin._sparse = self._sparse._replace(dense=np.vstack([dense, rows]), mixing=mixing)
        return twin

    def __call__(self, acf: Array) -> tuple[float, Array]:
        """Return log det C and a new Gram matrix, which the caller may overwrite."""
        if self._sparse is None:
            acf = np.ascontiguousarray(acf)
            log_det, _, solved, _ = self._solve(acf, self._fields, self._observed, False)
            return log_det, gram_matrix(log_det, self._fields, solved)
        acf = np.ascontiguousarray(acf.T if self._transposed else acf)
        return sparse_gram(acf, self._count, *self._sparse)


class ResidualSquares:
    """Computes k log det C + the sum of y' Q y, for k = `count` fields that change at each call."""

    def __init__(self, observed: Mask, count: int, method: str) -> None:
        self._gram = ExactGram(np.zeros((count, *observed.shape)), observed, method)

    def __call__(self, acf: Array, fields: Array) -> float:
        log_det, gram = self._gram.plus(fields)(acf)
        return len(fields) * log_det + float(np.trace(gram))


class ProjectedGram:
    """An approximate Gram matrix, from the fields' exact solves under some other covariances.

    The rows of B (directions, n) are combinations of those solves. Each new solve is sought in the
    span of B, which is Galerkin's method:

        Y Q Y'  is about  (B Y')' (B C B')^-1 (B Y').

    The error of this matrix is of second order in the error of the solves.
    """

    def __init__(self, fields: Array, solves: Array, typical_acf: Array, kept: list[int]) -> None:
        """Choose the directions from `solves`, of shape (covariances, k, rows, cols).

        Field i contributes at most `kept[i]` directions, which are the leading principal components
        of its solves. B is scaled so that B C B' = I under `typical_acf`.
        """
        self._mesh = tuple(fft.next_fast_len(n, real=True) for n in typical_acf.shape)
        self._lags = np.ix_(*(np.arange(n) - n // 2 for n in typical_acf.shape))
        typical = self._eigenvalues(typical_acf)
        parts = []
        for field_solves, most in zip(solves.swapaxes(0, 1), kept, strict=True):
            waves = self._waves(field_solves)
            energy = (waves * typical) @ waves.T
            sizes = np.sqrt(np.maximum(np.diag(energy), 1e-300))
            leading = _whitening(energy / np.outer(sizes, sizes))[-most:]
            parts.append(np.tensordot(leading / sizes, field_solves, 1))
        basis = np.concatenate(parts)
        waves = self._waves(basis)
        whitening = _whitening((waves * typical) @ waves.T)
        self._basis = whitening @ waves
        self._products = whitening @ np.tensordot(basis, fields, ((1, 2), (1, 2)))
        self._pairs = np.triu_indices(len(self._basis))
        self._lag_sums = self._tabulate() if len(self._basis) <= _MOST_TABULATED else None

    def _tabulate(self) -> Array:
        """Return the table (pairs, lags) that maps half of an acf to the upper triangle of B C B'.

        The half runs from the start of the flattened acf to lag zero.
        """
        half = self._lags[0].size * self._lags[1].size // 2 + 1
        sums = np.empty((len(self._pairs[0]), half))
        for row, a, b in zip(sums, *self._pairs, strict=True):
            product = (self._basis[a] * self._basis[b]).reshape(self._mesh)
            row[:] = fft.fft2(product).real[self._lags].ravel()[:half]
        sums[:, :-1] *= 2  # the acf is even
        return sums

    def _waves(self, fields: Array) -> Array:
        """Return the fields' Hartley coefficients on the mesh, as an array (k, frequencies).

        In these real coordinates, every stationary covariance of the grid is diagonal.
        """
        waves = fft.fft2(fields, self._mesh, norm="ortho")
        return (waves.real - waves.imag).reshape(len(fields), int(np.prod(self._mesh)))

    def _eigenvalues(self, acf: Array) -> Array:
        """Return the diagonal of the acf's covariance in the coordinates of `_waves`."""
        wrapped = np.zeros(self._mesh)
        wrapped[self._lags] = acf
        half = fft.rfft2(wrapped).real
        mirrored = np.roll(half[::-1, (self._mesh[1] - 1) // 2 : 0 : -1], 1, axis=0)
        return np.hstack([half, mirrored]).ravel()

    def __call__(self, acf: Array) -> Array:
        if self._lag_sums is None:
            covariance = (self._basis * self._eigenvalues(acf)) @ self._basis.T
        else:
            covariance = np.empty((len(self._basis), len(self._basis)))
            upper = self._lag_sums @ acf.ravel()[: self._lag_sums.shape[1]]
            covariance[self._pairs] = covariance.T[self._pairs] = upper
        return self._products.T @ np.linalg.solve(covariance, self._products)


def _whitening(covariance: Array) -> Array:
    """Return W with W covariance W' = I. Its rows are scaled eigenvectors, the leading one last.

    An eigenvector is left out if its eigenvalue is only rounding error.
    """
    sizes, vectors = np.linalg.eigh(covariance)
    real = sizes > 1e-9 * sizes[-1]
    return (vectors[:, real] / np.sqrt(sizes[real])).T
