"""A problem's surrogate q: a stand-in for its log-likelihood that costs microseconds on any grid.

It depends on the parameters through some variances v: the field's f in each band of frequencies,
and those of the group terms' strata. The regression is integrated out.
"""

from collections.abc import Sequence
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from ...ops.base import Tensor
from ...ops.function import split
from ...problem.problem import Problem
from ...regression.priors import CoefficientPrior
from ...solvers.algebra import Array
from ...spectra import Cepstral, CustomSpectrum, Spectrum
from ..targets.formula_graph import Priors
from .bands import Bands
from .between_sites import Pools
from .correction import SOFTENING, Base, Block, Correction
from .strata_base import FittedBase, Strata, fit_base

# The correction's components: more follow the exact likelihood further, and make a step dearer.
_COMPONENTS_A_PARAMETER = 1.25
_SPARE_COMPONENTS = 16
_MOST_COMPONENTS = 200
# With this many effects a plot, a group term holds too much of the spectrum's shape to be pooled.
_BANDED_ABOVE = 0.4
_FAINT = 0.1  # of the median weight


def varying(value: Any) -> Tensor:
    """Numbers whose shape may change, so that another grid needs no other graph."""
    return pytensor.shared(np.ascontiguousarray(value, dtype=float), borrow=True)


def _levelled(value: Tensor, reach: Tensor) -> Tensor:
    """The value, levelling off past `reach`."""
    within = pt.maximum(pt.minimum(value, reach), -reach)
    return within + pt.tanh(value - within)


def surrogate_value(
    v: Tensor, base: Base, correction: Correction, spans: Sequence[tuple[int, int]]
) -> Tensor:
    """log q, less the prior, from the variances v."""
    typical, origin, slopes, curvature, means, reaches, constant, bases = correction
    ratios = typical / v
    logs = -pt.log(ratios)
    excess = SOFTENING * pt.log(1 + (ratios - 1 + logs) / SOFTENING)
    whittle = -0.5 * (base.counts @ logs + (base.squares / typical) @ ratios)
    phi = [pt.concatenate([logs[start:stop], excess[start:stop]]) for start, stop in spans]
    z = pt.concatenate([basis @ part for basis, part in zip(bases, phi, strict=True)]) - origin
    terms = pt.stack([slopes @ z, z @ (curvature @ z) / 2])
    return whittle + _levelled(terms - means, reaches).sum() + constant[0]


def bands_for(spectrum: Spectrum, response: Array) -> Bands:
    parts = spectrum._components
    order = np.max([(3, 3), *(p.order for p in parts if isinstance(p, Cepstral))], axis=0)
    finest = 3 * order + 1
    if any(isinstance(part, CustomSpectrum) for part in parts):
        finest *= 2
    return Bands.of(response - np.nanmean(response), finest)


def band_variances(bands: Bands, spectrum: Spectrum) -> Tensor:
    """f."""
    density = spectrum._rough().density(varying(bands.rows.nodes), varying(bands.col_nodes))
    return (varying(bands.rows.mixing) @ density @ varying(bands.col_mixing.T)).ravel()


def components_for(parameters: int) -> int:
    return min(int(_COMPONENTS_A_PARAMETER * parameters) + _SPARE_COMPONENTS, _MOST_COMPONENTS)


def _without_faint_cells(problem: Problem) -> Problem:
    """The base gives all cells one weight. Those that have far less are nearer to gaps."""
    responses = []
    for site in problem.sites:
        weights = site.weights_or_ones
        faint = weights < _FAINT * np.median(weights[site.observed])
        responses.append(np.where(faint, np.nan, site.response))
    return problem.with_responses(responses)


class SurrogateDensity:
    """`log_likelihood` builds the graph, and `settings` gives values to its inputs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem = _without_faint_cells(problem) if problem.weighted else problem
        self.bands = [bands_for(problem.spectrum, site.response) for site in problem.sites]
        self._band_shapes = [(int(np.prod(bands.shape)),) for bands in self.bands]
        regression = problem.regression
        # The coefficients of each group term that has one sd, which is free; smallest term first.
        groups = {
            group.sd_name: places.ravel()
            for group, places in zip(regression.groups, regression.places, strict=True)
            if not group.sites and regression.group_parameters[group.sd_name].free
        }
        self._groups = {name: groups[name] for name in sorted(groups, key=lambda n: len(groups[n]))}
        largest = max(map(len, groups.values()), default=0)
        self._banded = largest > _BANDED_ABOVE * problem.count
        self._fitted = self._white_noise_base()
        # Each site's variances if it has its own spectrum, then all others.
        ends = [0]
        for (count,) in self._band_shapes if problem.per_site else ():
            ends.append(ends[-1] + (2 * count if self._banded else count))
        self._spans = list(pairwise(sorted({*ends, len(self.base.counts)})))
        self._inputs = list(map(varying, self._values(self.base, None)))

    def _white_noise_base(self) -> FittedBase:
        problem = self.problem
        variance, regression = problem.scales.residual_variance, problem.regression
        covariances = [variance * np.eye(len(places)) for places in regression.places]
        effects = np.full(sum(places.size for places in regression.places), variance)
        prior = CoefficientPrior(np.r_[regression.sds**2, effects], covariances, regression.places)
        return self._fit(np.full(sum(count for (count,) in self._band_shapes), variance), prior)

    def _fit(self, f: Array, prior: CoefficientPrior) -> FittedBase:
        groups = list(self._groups.values())
        return fit_base(self.problem, self.bands, groups, self._banded, f, prior)

    def move_base(self, f: Array, prior: CoefficientPrior) -> None:
        """Make the base right near these bands' variances, and this prior."""
        self._fitted = self._fit(f, prior)

    def _in_order(self, bands: Any, banded: Any, rest: list[Any]) -> list[Any]:
        """The parts of v, or of anything that has a number for each of its variances."""
        kinds = [bands, banded] if self._banded else [bands]
        by_site = zip(*(split(kind, self._band_shapes) for kind in kinds), strict=True)
        return [*chain.from_iterable(by_site), *rest]

    @property
    def base(self) -> Base:
        _, pools, bands, banded, pooled = self._fitted
        between = [np.zeros(term.allowed_signal.size) for term in pools]
        counts = self._in_order(bands.counts, banded.counts, [pooled.counts, *between])
        squares = self._in_order(bands.squares, banded.squares, [pooled.squares, *between])
        return Base(np.concatenate(counts), np.concatenate(squares))

    @property
    def degrees_of_freedom(self) -> Array:
        """About how many the data have for each variance."""
        _, pools, bands, banded, pooled = self._fitted
        between = [np.repeat(term.counts, term.allowed_signal[0].size) / 2 for term in pools]
        return np.concatenate(
            self._in_order(bands.counts, banded.counts, [pooled.counts, *between])
        )

    def _values(self, base: Base, correction: Correction | None) -> list[Array]:
        pools = chain.from_iterable(self._fitted.pools)
        correction = correction or Correction.none(self._spans)
        return [*self._fitted.strata, *pools, *base, *correction.flat()]

    def settings(
        self, correction: Correction | None = None, base: Base | None = None
    ) -> dict[Tensor, Array]:
        values = self._values(base or self.base, correction)
        return dict(zip(self._inputs, map(np.ascontiguousarray, values), strict=True))

    def without_data(self) -> dict[Tensor, Array]:
        """Settings that give the same variances, with neither base nor correction."""
        return self.settings(base=Base(*np.zeros_like(self.base)))

    def blocks(self, parameters: Sequence[int]) -> list[Block]:
        """Given the size of each of `Target.blocks`."""
        sizes = zip(self._spans, chain(parameters, repeat(0)), strict=False)
        return [Block(*span, components_for(size)) for span, size in sizes]

    def log_likelihood(self, priors: Priors) -> dict[str, Tensor]:
        """With v and f."""
        inputs = iter(self._inputs)
        strata = Strata(*(next(inputs) for _ in Strata._fields))
        parts = []
        sites = zip(self.problem.sites, self.bands, priors.spectra, strict=True)
        for site, bands, spectrum in sites:
            parts.append(band_variances(bands, spectrum))
            if site.weights is not None:
                inflation = np.mean(1 / site.weights[site.observed])
                weighted = spectrum.noise_variance() if spectrum._noise_terms else parts[-1]
                parts[-1] += (inflation - 1) * weighted
        f = pt.concatenate(parts)
        banded, rest, between = None, [], []
        if self._groups:
            s2 = pt.stack([priors.model[name] for name in self._groups]) ** 2
            banded = f + strata.kappa * s2[-1]
            rest.append(strata.loadings @ s2 + 1 / (strata.shares @ (1 / f) + strata.steady))
        for places, covariance in priors.prior.correlated:
            pools = Pools(*(next(inputs) for _ in Pools._fields))
            value, variances = pools.log_likelihood(covariance, f, len(places))
            between.append(value)
            rest.append(variances)
        v = pt.concatenate(self._in_order(f, banded, rest))
        base = Base(next(inputs), next(inputs))
        value = surrogate_value(v, base, Correction.of_flat(list(inputs)), self._spans)
        return {"log_likelihood": sum(between, value), "v": v, "f": f}
