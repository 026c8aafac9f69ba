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
    """The values that share one variance, reduced to their Gram matrix."""

    columns: np.ndarray  # The columns that it involves. 0 is the response; others are regressors.
    gram: Array  # (columns, columns): their products, weighted by the precision at a variance of 1
    size: int  # the number of values
    # A guess at the variance, as a multiple of the plots', that counts as one degree of freedom.
    # It keeps a group's variance off zero, from where no iteration returns.
    guess: float | None = None


def pooled(strata: Sequence[VarianceStratum], width: int) -> VarianceStratum:
    """Merge strata that share a variance into one, over all `width` columns."""
    gram = np.zeros((width, width))
    for stratum in strata:
        gram[np.ix_(stratum.columns, stratum.columns)] += stratum.gram
    return VarianceStratum(np.arange(width), gram, sum(stratum.size for stratum in strata))


class Equations:
    """Henderson's equations, solved at the given variances.

    Stratum k has the Gram matrix G_k, the variance v_k and n_k values. `precision` holds each
    column's own prior precision, or 0 if it has none. Column 0 is the response. Then

        M = diag(precision) + sum_k G_k / v_k
        C = M[1:, 1:]
        b = C⁻¹ M[1:, 0]

    The coefficients are b, and C⁻¹ is the covariance of their errors.
    """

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
        # C⁻¹, with a first row and column of zeros for the response.
        self.covariance = np.zeros(normal.shape)
        self.covariance[1:, 1:] = equations.covariance()
        # The residual is this combination of the columns: a = (1, -b).
        self.residual = np.r_[1.0, -equations.solution()]

    def covariance_of(self, stratum: VarianceStratum) -> Array:
        return self.covariance[np.ix_(stratum.columns, stratum.columns)]

    @cached_property
    def leverages(self) -> Array:
        """The degrees of freedom that b takes from each stratum: t_k = trace(C⁻¹ G_k) / v_k."""
        traces = [np.vdot(self.covariance_of(stratum), stratum.gram) for stratum in self.strata]
        return np.array(traces) / self.variances

    def next_variances(self) -> Array:
        """Schall's (1991) update: each stratum's sum of squares over its degrees of freedom.

            v_k <- a' G_k a / (n_k - t_k),    where a = (1, -b)

        A stratum's `guess` enters as one more squared value, with one more degree of freedom.
        """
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
            # A small site may have no degrees of freedom left. It then keeps its variance.
            variances.append(squares / freedom if squares > 0 and freedom > 0.5 else np.nan)
        return np.where(np.isnan(variances), self.variances, variances)

    @cached_property
    def _information(self) -> Array:
        """Twice Fisher's information on the logs of the variances, (strata, strata).

            J_kl = [k = l] (n_k - 2 t_k) + trace(C⁻¹ G_k C⁻¹ G_l) / (v_k v_l)

        A `guess` adds 1 to n_k.
        """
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
        """Satterthwaite's degrees of freedom, 1 / (s' J⁻¹ s), for a sum of variances.

        The vector s holds each stratum's share of the sum, and J is `_information`.
        """
        return float(1 / (shares @ np.linalg.pinv(self._information, hermitian=True) @ shares))


def fitted(strata: Sequence[VarianceStratum], start: Array, precision: Array) -> Equations:
    """Repeat Schall's update until the variances settle, and return the equations there."""
    equations = Equations(strata, start, precision)
    for _ in range(_MOST_ITERATIONS):
        earlier = equations.variances
        equations = Equations(strata, equations.next_variances(), precision)
        if np.abs(np.log(equations.variances / earlier)).max() < _SETTLED:
            break
    return equations
