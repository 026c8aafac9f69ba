"""Columns of a design that repeat others, as when a combination of two factors has no plot.

They are left out of the fit. A sum of coefficients is then estimable only if it treats each of them
as the data did.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array
from .expressions import categorical_factors

_DEPENDENT = 1e-9  # the share of a column's length that earlier columns may leave unexplained
_ESTIMABLE = 1e-7  # the share of a sum's size that may be rounding


@dataclass(frozen=True)
class Aliases:
    """Among the observed records, the `dropped` columns are `weights` times those `kept`."""

    kept: np.ndarray
    dropped: np.ndarray
    weights: Array  # (dropped, kept)
    sizes: Array  # each dropped column's root mean square

    @classmethod
    def none(cls, count: int) -> "Aliases":
        return cls(np.arange(count), np.zeros(0, int), np.zeros((0, count)), np.zeros(0))

    def departure(self, columns: Array) -> Array:
        """(dropped, records) from (all columns, records): zero where a record is estimable."""
        kept = columns[self.kept]
        dropped = columns[self.dropped]
        departure = dropped - self.weights @ kept
        size = np.abs(dropped) + np.abs(self.weights) @ np.abs(kept) + self.sizes[:, None]
        return np.where(np.abs(departure) <= _ESTIMABLE * size, 0.0, departure)


def find_aliases(matrix: Array, spec: Any) -> Aliases:
    """From the observed records' (records, columns), and the spec that made them.

    Only a factor's column is dropped. A covariate that repeats others is a mistake in the formula
    rather than a lack of plots, so it stays for the model to refuse.
    """
    of_factors, of_both, covariates = _columns_by_kind(spec)
    if not categorical_factors(spec) or not np.isfinite(matrix).all():
        return Aliases.none(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=0)
    scale = np.where(lengths > 0, lengths, 1.0)
    # The triangle has the columns' lengths and angles, in far fewer rows.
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


def _columns_by_kind(spec: Any) -> tuple[list[int], list[int], list[int]]:
    """Those of the intercept and factors alone, of factors with covariates, and of covariates."""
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
    """The columns of unit or zero length that those before them, in `order`, account for."""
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
