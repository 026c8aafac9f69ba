"""A problem's surrogate: a stand-in for its log-likelihood that costs microseconds on any grid.

It depends on the parameters through some variances: the field's in each band of frequencies, and
each group term's plus a few error variances. The regression is integrated out.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import fft, linalg

from ..ops.base import Tensor
from ..ops.function import split
from ..ops.likelihood import SurrogateValue
from ..solvers.algebra import Array
from ..solvers.bands import Bands
from ..solvers.surrogate import Base, Correction
from ..spectra import Cepstral, CustomSpectrum, Prior
from .graph import Priors
from .problem import Problem

_GROUP_VARIANCES = 6


def _input(value: Any) -> Tensor:
    """Numbers whose shape may change, so that another grid compiles nothing."""
    return pytensor.shared(np.ascontiguousarray(value, dtype=float), borrow=True)


class Surrogate:
    """`log_likelihood` builds the graph, and `settings` gives values to its inputs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        parts = problem.spectrum._components
        order = np.max([(3, 3), *(p.order for p in parts if isinstance(p, Cepstral))], axis=0)
        finest = (3 * order + 1) * (1 + any(isinstance(p, CustomSpectrum) for p in parts))
        self.bands = [Bands.of(site.shape, finest) for site in problem.sites]
        design = problem.design
        columns = split(
            np.arange(len(design.terms), design.width), [(len(v),) for v in design.levels.values()]
        )
        # The columns of each group term whose sd is free.
        self._groups = {
            f"sd_{term.name}": own
            for term, own in zip(design.levels, columns, strict=True)
            if isinstance(problem.regression.group_sds[term], Prior)
        }
        self._errors = np.ones((len(self._groups), _GROUP_VARIANCES))
        count = sum(int(np.prod(bands.shape)) for bands in self.bands) + self._errors.size
        self.base = Base(np.zeros(count), np.zeros(count))
        self._inputs = list(map(_input, [self._errors, *self.base, *Correction.none(count)]))

    def settings(self, correction: Correction | None = None) -> dict[Tensor, Array]:
        values = self._errors, *self.base, *(correction or Correction.none(len(self.base.counts)))
        return dict(zip(self._inputs, map(np.ascontiguousarray, values), strict=True))

    def without_data(self) -> dict[Tensor, Array]:
        """Settings that give the same variances, and a log-likelihood of zero."""
        return {self._inputs[0]: np.ascontiguousarray(self._errors)}

    def log_likelihood(self, priors: Priors) -> list[Tensor]:
        """The value, and the variances behind it."""
        errors, *settings = self._inputs
        parts = []
        for bands, spectrum in zip(self.bands, priors.spectra, strict=True):
            density = spectrum.density(_input(bands.rows.nodes), _input(bands.col_nodes))
            parts.append((_input(bands.rows.mixing) @ density @ _input(bands.col_mixing.T)).ravel())
        parts += [priors.model[name] ** 2 + errors[i] for i, name in enumerate(self._groups)]
        variances = pt.concatenate(parts)
        return [SurrogateValue()(variances, *settings)[0], variances]

    def move_base(self, variances: Array | None, prior_variances: Array) -> None:
        """Make the base right near these variances (by default, white noise) and coefficients'.

        Regressors and gaps are fitted as if cosines were independent. A band then has the
        residuals' power, and the degrees of freedom that the fit leaves it.
        """
        problem, width = self.problem, self.problem.design.width
        if variances is None:
            variances = np.full(len(self.base.counts), problem.scales.residual_variance)
        by_site = split(variances, [bands.shape for bands in self.bands])
        gaps = [np.flatnonzero(~site.observed) for site in problem.sites]
        ends = np.cumsum([1 + width, *map(len, gaps)])
        gram, whitened = np.zeros((ends[-1], ends[-1])), []
        for i, (site, bands) in enumerate(zip(problem.sites, self.bands, strict=True)):
            units = np.zeros((len(gaps[i]), *site.shape))
            units.reshape(-1, site.response.size)[np.arange(len(units)), gaps[i]] = 1.0
            fields = np.concatenate([problem.regression.fields(site), units])
            sd = np.sqrt(bands.spread(by_site[i]))
            cosines = (fft.dctn(fields, axes=(1, 2), norm="ortho") / sd).reshape(len(fields), -1)
            places = np.r_[: 1 + width, ends[i] : ends[i + 1]]
            gram[np.ix_(places, places)] += cosines @ cosines.T
            whitened.append((places[1:] - 1, cosines, sd))
        precision = gram[1:, 1:] + np.diag(np.r_[1 / prior_variances, np.zeros(ends[-1] - ends[0])])
        precision[np.diag_indices_from(precision)] *= 1 + 1e-10
        covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
        mean = covariance @ gram[1:, 0]
        counts, squares = [], []
        for bands, (places, cosines, sd) in zip(self.bands, whitened, strict=True):
            leverage = np.sum(covariance[np.ix_(places, places)] @ cosines[1:] * cosines[1:], 0)
            residual = (cosines[0] - mean[places] @ cosines[1:]).reshape(sd.shape) * sd
            counts.append(bands.sums(np.maximum(1 - leverage, 0).reshape(sd.shape)).ravel())
            squares.append(bands.power(residual).ravel())
        groups = np.reshape(
            [
                _group_base(covariance[np.ix_(own, own)], mean[own], prior_variances[own[0]])
                for own in self._groups.values()
            ],
            (-1, 3, _GROUP_VARIANCES),
        )
        self.base = Base(np.r_[*counts, *groups[:, 0]], np.r_[*squares, *groups[:, 1]])
        self._errors = groups[:, 2]


def _group_base(covariance: Array, mean: Array, variance: float) -> Array:
    """A group term's counts, squares and error variances, from its effects' posterior.

    Along each eigenvector, the data are one estimate of an effect, with an error of its own.
    """
    shrunk, vectors = np.linalg.eigh(covariance / variance)
    seen = (shrunk > 0) & (shrunk < 1 - 1e-7)
    errors = variance * shrunk[seen] / (1 - shrunk[seen])
    squares = ((mean @ vectors)[seen] / (1 - shrunk[seen])) ** 2
    found = np.outer([0, 0, variance], np.ones(_GROUP_VARIANCES))
    for i, alike in enumerate(np.array_split(np.arange(len(errors)), _GROUP_VARIANCES)):
        if len(alike):
            error = np.median(errors[alike])
            scaled = squares[alike] * (variance + error) / (variance + errors[alike])
            found[:, i] = len(alike), scaled.sum(), error
    return found
