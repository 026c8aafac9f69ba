"""REML for the variances in Henderson's equations, from Gram matrices alone.

A *stratum* is a set of values that share one variance: the plots of a field, whose correlations are
taken as known, or a group's effects, which enter as observations of zero.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..regression.equations import MixedModelEquations

# A test of one plot needs the variances to a few percent; each iteration costs an inverse.
_SETTLED = 0.02
_MOST_ITERATIONS = 40
# Below this share of the response's squares, a residual sum of squares is rounding.
_ROUNDING = 1e-14
_RIDGE = 1e-12  # for an intercept beside effects whose variance a wild value has made vast


class VarianceStratum(NamedTuple):
    columns: np.ndarray  # those that it involves: 0 is the response, and the rest are regressors
    gram: Array  # their products, at a variance of 1
    size: int  # the number of values
    # A guess at the variance, as a multiple of the plots', that counts as one degree of freedom.
    # It keeps a group's variance off zero, from where no iteration returns.
    guess: float | None = None


def pooled(strata: Sequence[VarianceStratum], width: int) -> VarianceStratum:
    gram = np.zeros((width, width))
    for stratum in strata:
        gram[np.ix_(stratum.columns, stratum.columns)] += stratum.gram
    return VarianceStratum(np.arange(width), gram, sum(stratum.size for stratum in strata))


class Equations:
    """Solved at these variances. `precision` is that of each column's own prior, if it has one."""

    def __init__(
        self, strata: Sequence[VarianceStratum], variances: Array, precision: Array
    ) -> None:
        self.strata = strata
        self.variances = variances
        self.precision = precision
        normal = np.diag(precision)
        for stratum, variance in zip(strata, variances, strict=True):
            normal[np.ix_(stratum.columns, stratum.columns)] += stratum.gram / variance
        normal[np.diag_indices_from(normal)] *= 1 + _RIDGE
        equations = MixedModelEquations(normal[1:, 1:].copy(), normal[1:, 0])
        # Of the coefficients' errors, with a row and a column of zeros for the response.
        self.covariance = np.zeros(normal.shape)
        self.covariance[1:, 1:] = equations.covariance()
        # The combination of the columns that is the residual.
        self.residual = np.r_[1.0, -equations.solution()]

    def covariance_of(self, stratum: VarianceStratum) -> Array:
        return self.covariance[np.ix_(stratum.columns, stratum.columns)]

    @cached_property
    def leverages(self) -> Array:
        """The degrees of freedom that the coefficients take from each stratum."""
        traces = [np.vdot(self.covariance_of(stratum), stratum.gram) for stratum in self.strata]
        return np.array(traces) / self.variances

    def next_variances(self) -> Array:
        """Schall's (1991) update: each stratum's squares over its degrees of freedom."""
        of_plots = np.array([stratum.guess is None for stratum in self.strata])
        typical = np.median(self.variances[of_plots])
        variances = []
        for stratum, leverage in zip(self.strata, self.leverages, strict=True):
            residual = self.residual[stratum.columns]
            squares = max(residual @ stratum.gram @ residual, _ROUNDING * stratum.gram[0, 0])
            freedom = stratum.size - leverage
            if stratum.guess is not None:
                squares = squares + stratum.guess * typical
                freedom = freedom + 1
            # A small site may have nothing left to say of its own variance.
            variances.append(squares / freedom if squares > 0 and freedom > 0.5 else np.nan)
        return np.where(np.isnan(variances), self.variances, variances)

    @cached_property
    def _information(self) -> Array:
        """Twice Fisher's information on the logs of the variances."""
        hats = [
            self.covariance[:, stratum.columns] @ stratum.gram / variance
            for stratum, variance in zip(self.strata, self.variances, strict=True)
        ]
        counts = [s.size if s.guess is None else s.size + 1 for s in self.strata]
        information = np.diag(counts - 2 * self.leverages)
        for i, j in np.ndindex(information.shape):
            first = self.strata[i].columns
            second = self.strata[j].columns
            information[i, j] += np.vdot(hats[i][second], hats[j][first].T)
        return information

    def degrees_of_freedom(self, shares: Array) -> float:
        """Satterthwaite's, for a variance of which the strata make up these shares."""
        return float(1 / (shares @ np.linalg.pinv(self._information, hermitian=True) @ shares))


def fitted(strata: Sequence[VarianceStratum], start: Array, precision: Array) -> Equations:
    """The equations at the variances' estimates."""
    equations = Equations(strata, start, precision)
    for _ in range(_MOST_ITERATIONS):
        earlier = equations.variances
        equations = Equations(strata, equations.next_variances(), precision)
        if np.abs(np.log(equations.variances / earlier)).max() < _SETTLED:
            break
    return equations
