"""Columns of a design that repeat others, as when a combination of two factors has no plot.

Such aliased columns are left out of the fit. A weighted sum of the coefficients is then estimable
only if its weights obey the same linear relation as the columns of the observed records.
"""

from dataclasses import dataclass

import numpy as np
from formulaic import ModelSpec
from scipy import linalg

from ..arrays import Array
from .expressions import categorical_factors

_DEPENDENT = 1e-9  # the share of a column's length that earlier columns may leave unexplained
_ESTIMABLE = 1e-7  # the share of a sum's size that may be rounding


@dataclass(frozen=True)
class Aliases:
    """The linear relation X[dropped] = weights @ X[kept] among the observed records.

    X is the fixed design (columns, records). `kept` and `dropped` are positions among its columns.
    """

    kept: np.ndarray
    dropped: np.ndarray
    weights: Array  # (dropped, kept)
    sizes: Array  # each dropped column's root mean square

    @classmethod
    def none(cls, count: int) -> "Aliases":
        """The relation for a design of `count` columns in which none repeats the others."""
        return cls(np.arange(count), np.zeros(0, int), np.zeros((0, count)), np.zeros(0))

    def departure(self, columns: Array) -> Array:
        """X[dropped] - weights @ X[kept], for any records X (all columns, records).

        The result has the shape (dropped, records), and rounding errors in it are set to zero. A
        record's mean is estimable if all of its entries are zero.
        """
        kept = columns[self.kept]
        dropped = columns[self.dropped]
        departure = dropped - self.weights @ kept
        size = np.abs(dropped) + np.abs(self.weights) @ np.abs(kept) + self.sizes[:, None]
        return np.where(np.abs(departure) <= _ESTIMABLE * size, 0.0, departure)


def find_aliases(matrix: Array, spec: ModelSpec) -> Aliases:
    """Find the aliased columns of the observed records' `matrix` (records, columns).

    `spec` is Formulaic's description of those columns. Only a factor's column is dropped. A
    covariate that repeats others is a mistake in the formula rather than a lack of plots, so it
    stays for the model to refuse.
    """
    of_factors, of_both, covariates = _columns_by_kind(spec)
    if not categorical_factors(spec) or not np.isfinite(matrix).all():
        return Aliases.none(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=0)
    scale = np.where(lengths > 0, lengths, 1.0)
    # In X = QR, the triangle R has the lengths and angles of X's columns, in far fewer rows.
    triangle = np.linalg.qr(matrix / scale, mode="r")
    if len(triangle) == len(scale) and (np.abs(np.diag(triangle)) > _DEPENDENT).all():
        return Aliases.none(len(scale))
    dependent = _dependent(triangle, [*of_factors, *covariates, *of_both])
    dropped = np.setdiff1d(dependent, covariates).astype(int)
    kept = np.setdiff1d(np.arange(len(scale)), dropped)
    if not len(dropped):
        return Aliases.none(len(scale))
    weights = linalg.lstsq(triangle[:, kept], triangle[:, dropped], lapack_driver="gelsy")[0].T
    weights[np.abs(weights) < _DEPENDENT] = 0.0
    weights *= scale[dropped, None] / scale[kept]
    return Aliases(kept, dropped, weights, lengths[dropped] / np.sqrt(len(matrix)))


def _columns_by_kind(spec: ModelSpec) -> tuple[list[int], list[int], list[int]]:
    """The columns' positions, in three lists by what their terms are made of.

    The lists are for the intercept and factors alone, for factors with covariates, and for
    covariates alone.
    """
    categorical = set(categorical_factors(spec))
    of_factors = list[int]()
    of_both = list[int]()
    covariates = list[int]()
    for term, positions in spec.term_indices.items():
        names = {factor.expr for factor in term.factors} - {"1"}
        if names <= categorical:
            of_factors += positions
        elif names & categorical:
            of_both += positions
        else:
            covariates += positions
    return of_factors, of_both, covariates


def _dependent(columns: Array, order: list[int]) -> list[int]:
    """The positions of the columns that are linear combinations of those before them in `order`.

    Each column must have length 1 or 0. The method is Gram-Schmidt orthogonalisation.
    """
    basis = np.zeros((len(order), len(columns)))
    count = 0
    dependent = []
    for position in order:
        rest = columns[:, position]
        for _ in range(2):  # the second pass removes the rounding of the first
            rest = rest - (basis[:count] @ rest) @ basis[:count]
        if (length := np.linalg.norm(rest)) > _DEPENDENT:
            basis[count] = rest / length
            count += 1
        else:
            dependent.append(position)
    return dependent
