"""A problem's surrogate: a stand-in for its log-likelihood that costs microseconds on any grid.

It depends on the parameters through some variances: the field's in each band of frequencies, and
those of a group term's estimated effects, which are its own plus errors that follow the field's.
The regression is integrated out.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import linalg

from ..ops.base import Tensor
from ..ops.function import split
from ..problem.problem import Problem
from ..regression.priors import CoefficientPrior
from ..solvers.algebra import Array
from ..solvers.bands import Bands
from ..solvers.surrogate import Base, Block, Correction
from ..spectra import Cepstral, CustomSpectrum
from .graph import Priors
from .surrogate_sites import Pools

_GROUP_VARIANCES, _MOST_COMPONENTS = 8, 200


def _input(value: Any) -> Tensor:
    """Numbers whose shape may change, so that another grid compiles nothing."""
    return pytensor.shared(np.ascontiguousarray(value, dtype=float), borrow=True)


def _levelled(value: Tensor, reach: Tensor) -> Tensor:
    """The value, levelling off past `reach`."""
    within = pt.maximum(pt.minimum(value, reach), -reach)
    return within + pt.tanh(value - within)


def surrogate_value(
    v: Tensor, base: Base, correction: Correction, spans: Sequence[tuple[int, int]]
) -> Tensor:
    """log q, less the prior, from the variances v."""
    typical, origin, slopes, curvature, limits, bases = correction
    ratios = typical / v
    logs = -pt.log(ratios)
    excess = ratios - 1 + logs
    whittle = -0.5 * (base.counts @ logs + (base.squares / typical) @ ratios)
    phi = [pt.concatenate([logs[start:stop], excess[start:stop]]) for start, stop in spans]
    s = pt.concatenate([basis @ part for basis, part in zip(bases, phi, strict=True)]) - origin
    terms = pt.stack([slopes @ s, s @ (curvature @ s) / 2])
    return whittle + _levelled(terms - limits[0:4:2], limits[1:4:2]).sum() + limits[4]


class SurrogateDensity:
    """`log_likelihood` builds the graph, and `settings` gives values to its inputs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        parts = problem.spectrum._components
        order = np.max([(3, 3), *(p.order for p in parts if isinstance(p, Cepstral))], axis=0)
        finest = (3 * order + 1) * (1 + any(isinstance(p, CustomSpectrum) for p in parts))
        self.bands = [Bands.of(s.response - np.nanmean(s.response), finest) for s in problem.sites]
        regression = problem.regression
        pairs = list(zip(regression.groups, regression.places, strict=True))
        # The coordinates of each group term that has one sd, which is free.
        self._groups = {
            name: at[0]
            for group, at in pairs
            if not group.sites and regression.group_parameters[name := f"sd_{group.term.name}"].free
        }
        bands = sum(int(np.prod(bands.shape)) for bands in self.bands)
        # From the bands' precisions to the errors'; and the group variances that the base is near.
        self._errors = np.ones((_GROUP_VARIANCES * len(self._groups), bands))
        self._near = np.ones(len(self._errors))
        self._pools = [Pools.none(len(at), bands) for _, at in pairs if len(at) > 1]
        count = bands + 2 * len(self._errors) + sum(one.near.size for one in self._pools)
        self.base, self.worth = Base(np.zeros(count), np.zeros(count)), np.zeros(count)
        # Each site's bands if it has its own spectrum, then all other variances.
        edges = np.cumsum([0, *(int(np.prod(one.shape)) for one in self.bands)]).tolist()
        self._spans = list(pairwise(sorted({*(edges if problem.per_site else [0]), count})))
        self._inputs = list(map(_input, self._values()))

    def _values(self, correction: Correction | None = None) -> list[Array]:
        pools = (part for one in self._pools for part in one)
        correction = correction or Correction.none(self._spans)
        return [self._errors, self._near, *pools, *self.base, *correction.flat()]

    def settings(self, correction: Correction | None = None) -> dict[Tensor, Array]:
        return dict(
            zip(self._inputs, map(np.ascontiguousarray, self._values(correction)), strict=True)
        )

    def without_data(self) -> dict[Tensor, Array]:
        """Settings that give the same variances, with neither base nor correction."""
        twin = copy.copy(self)
        twin.base = Base(*np.zeros((2, len(self.worth))))
        return twin.settings()

    def blocks(self, parameters: Sequence[int]) -> list[Block]:
        """Given the size of each of `Target.blocks`."""
        sizes = chain(parameters, repeat(0))
        return [
            Block(*span, min(int(float(__import__("os").environ.get("RANK",3)) * size) + 16, _MOST_COMPONENTS))
            for span, size in zip(self._spans, sizes, strict=False)
        ]

    def log_likelihood(self, priors: Priors) -> list[Tensor]:
        """The value, and the variances behind it."""
        to_errors, near, *settings = self._inputs
        parts = []
        for bands, spectrum in zip(self.bands, priors.spectra, strict=True):
            density = spectrum.density(_input(bands.rows.nodes), _input(bands.col_nodes))
            parts.append((_input(bands.rows.mixing) @ density @ _input(bands.col_mixing.T)).ravel())
        variances = field = pt.concatenate(parts)
        if self._groups:
            errors, ones = 1 / (to_errors @ (1 / variances)), np.ones(_GROUP_VARIANCES)
            own = pt.concatenate([priors.model[name] ** 2 * ones for name in self._groups])
            variances = pt.concatenate([variances, own + errors, near + errors])
        between, size = list[Tensor](), len(Pools._fields)
        for at, covariance in priors.prior.correlated:
            pools, settings = Pools(*settings[:size]), settings[size:]
            value, more = pools.log_likelihood(covariance, field, len(at))
            between, variances = [*between, value], pt.concatenate([variances, more])
        counts, squares, *parts = settings
        correction = Correction(*parts[:5], parts[5:])  # type: ignore[call-arg]
        value = surrogate_value(variances, Base(counts, squares), correction, self._spans)
        return [sum(between, value), variances]

    def move_base(self, variances: Array | None, prior: CoefficientPrior) -> None:
        """Make the base right near these variances (by default, white noise) and coefficients'.

        Regressors and gaps are fitted as if cosines were independent. A band then has the
        residuals' power, and the degrees of freedom that the fit leaves it.
        """
        problem, width = self.problem, len(prior.variances)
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
            cosines = (bands.cosines(fields) / sd).reshape(len(fields), -1)
            places = np.r_[: 1 + width, ends[i] : ends[i + 1]]
            gram[np.ix_(places, places)] += cosines @ cosines.T
            whitened.append((places[1:] - 1, cosines, sd))
        prior.add_precision(precision := gram[1:, 1:].copy())
        precision[np.diag_indices_from(precision)] *= 1 + 1e-10
        covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
        mean = covariance @ gram[1:, 0]
        counts, squares = [], []
        for bands, (places, cosines, sd) in zip(self.bands, whitened, strict=True):
            leverage = np.sum(covariance[np.ix_(places, places)] @ cosines[1:] * cosines[1:], 0)
            residual = (cosines[0] - mean[places] @ cosines[1:]).reshape(sd.shape) * sd
            counts.append(bands.sums(np.maximum(1 - leverage, 0).reshape(sd.shape)).ravel())
            squares.append(bands.power(residual).ravel())
        field = Base(np.concatenate(counts), np.concatenate(squares))

        def error_shares(own: np.ndarray, vectors: Array) -> Array:
            """An estimate's precision is a sum over the bands that its effects lie in."""
            powers = [np.sum((vectors @ x[1 + own]) ** 2, axis=0) for _, x, _ in whitened]
            parts = zip(self.bands, powers, problem.sites, strict=True)
            energy = np.concatenate([b.sums(p.reshape(s.shape)).ravel() for b, p, s in parts])
            energy += not energy.any()  # an empty set still needs a variance that is not 0
            return energy / energy.sum() * variances[: len(energy)]

        rows, near, self._pools = [], [], []
        for own in self._groups.values():
            near += [variance := prior.variances[own[0]]] * _GROUP_VARIANCES
            for vectors, error, square in _estimates(
                covariance[np.ix_(own, own)], mean[own], variance
            ):
                rows.append(np.r_[len(vectors), square, error_shares(own, vectors) / error])
        for at, between in prior.correlated:
            posterior = covariance[at[:, :, None, None], at], mean[at]
            self._pools.append(
                Pools.of(*posterior, between, [partial(error_shares, own) for own in at])
            )
        groups = np.reshape(rows, (len(near), 2 + len(field.counts)))
        self._errors, self._near = np.ascontiguousarray(groups[:, 2:]), np.array(near, dtype=float)
        # The bands already allow for the groups at the variances `near`, so those are taken out.
        pooled = np.concatenate(
            [[], *(np.repeat(p.counts, p.near[0].size) / 2 for p in self._pools)]
        )
        self.base = Base(
            *(np.r_[part, groups[:, i], -groups[:, i], 0 * pooled] for i, part in enumerate(field))
        )
        self.worth = np.r_[field.counts, groups[:, 0], groups[:, 0], pooled]


def _estimates(
    covariance: Array, mean: Array, variance: float
) -> Iterator[tuple[Array, float, float]]:
    """From a group term's posterior: sets of directions, their error variance and sum of squares.

    Along each eigenvector, the data are one estimate of an effect, with an error of its own.
    """
    shrunk, vectors = np.linalg.eigh(covariance / variance)
    seen = (shrunk > 0) & (shrunk < 1 - 1e-7)
    shrunk, vectors = shrunk[seen], vectors.T[seen]
    errors, squares = variance * shrunk / (1 - shrunk), (vectors @ mean / (1 - shrunk)) ** 2
    for alike in np.array_split(np.arange(len(errors)), _GROUP_VARIANCES):
        error = float(np.median(errors[alike])) if len(alike) else variance
        scaled = squares[alike] * (variance + error) / (variance + errors[alike])
        yield vectors[alike], error, float(scaled.sum())
