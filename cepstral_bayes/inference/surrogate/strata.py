"""The surrogate of a collapsed target: a stand-in for its log-likelihood that costs microseconds.

It depends on the parameters through some variances v: the field's f in each band of frequencies,
and those of the group terms' strata. The regression is integrated out.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise, repeat
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ...arrays import Array
from ...ops.base import Tensor
from ...ops.tape.function import Differentiated, split
from ...regression.priors import CoefficientPrior
from ..density import TargetDensity, at_point, closed_form
from ..evaluation import PosteriorEvaluation
from ..likelihoods import FEW_COEFFICIENTS, ExactLikelihood, exact_cost
from ..targets.target import ObservedGrid, Target
from .between_sites import Pools
from .correction import Base, Correction, VarianceBlock
from .interface import NoStartError
from .strata_base import BaseData, FittedBase, Strata, fit_base
from .strata_weights import StrataWeights
from .value import band_variances, bands_for, components_for, surrogate_value, varying

# With this many effects a plot, a group term holds too much of the spectrum's shape to be pooled.
_BANDED_ABOVE = 0.4
_FAINT = 0.1  # of the median weight


def _without_faint_cells(grid: ObservedGrid) -> ObservedGrid:
    """The base gives all cells one weight. Those that have far less are nearer to gaps."""
    if grid.weights is None:
        return grid
    is_faint = grid.weights < _FAINT * np.median(grid.weights[grid.observed])
    return replace(grid, response=np.where(is_faint, np.nan, grid.response))


class StrataSurrogate:
    """A `Surrogate` whose base splits the data into strata. The `likelihoods` are exact."""

    def __init__(self, target: Target, likelihoods: Sequence[ExactLikelihood]) -> None:
        self._target = target
        self.cost = exact_cost(target)
        self.may_skip_correction = target.width <= FEW_COEFFICIENTS and not target.weighted
        self._grids = list(map(_without_faint_cells, target.grids))
        self._bands = [
            bands_for(target.spectrum(index), grid.response)
            for index, grid in enumerate(self._grids)
        ]
        self._band_shapes = [(int(np.prod(bands.shape)),) for bands in self._bands]
        self._groups = sorted(target.graph.groups, key=lambda group: len(group.places))
        largest = max((len(group.places) for group in self._groups), default=0)
        count = sum(int(grid.observed.sum()) for grid in self._grids)
        self._banded = largest > _BANDED_ABOVE * count
        variance, prior = target.rough_scales()
        self._fitted = self._fit(np.full(np.sum(self._band_shapes), variance), prior)
        # The variances of each grid that has its own spectrum, and then all the others.
        ends = [0]
        for (count,) in self._band_shapes if target.separate_spectra else ():
            ends.append(ends[-1] + (2 * count if self._banded else count))
        self._spans = list(pairwise(sorted({*ends, len(self.base.counts)})))
        self._inputs = list(map(varying, self._values(self.base, None)))
        self.density = TargetDensity(target, at_point(target, self._log_likelihood()))
        self.exact = self._exact_density(likelihoods)
        self.behind_v = np.arange(self.density.size)

    def _exact_density(self, likelihoods: Sequence[ExactLikelihood]) -> Differentiated:
        target = self._target
        tensors = {"log_likelihood": closed_form(target, likelihoods)["log_likelihood"]}
        if self.may_skip_correction:
            grids = zip(likelihoods, target.graph.spectra, strict=True)
            solves = [likelihood.solved(spectrum).ravel() for likelihood, spectrum in grids]
            tensors["solves"] = pt.concatenate(solves)
        return TargetDensity(target, at_point(target, tensors)).function

    def _fit(self, f: Array, prior: CoefficientPrior) -> FittedBase:
        masks = [grid.observed for grid in self._grids]
        fields = (self._target.fields(index) * mask for index, mask in enumerate(masks))
        groups = [group.places for group in self._groups]
        return fit_base(BaseData(fields, masks, self._bands), groups, self._banded, f, prior)

    def place_first_base(self, start: Array) -> None:
        """Only check the start, since the constructor has fitted a base for white noise."""
        if not self.density.coefficient_prior(self.density.function(start)).variances.all():
            raise NoStartError

    def move_base(self, points: Array) -> None:
        function = self.density.function.with_data(self.settings())
        evaluations = [function(point) for point in points]
        priors = list(map(self.density.coefficient_prior, evaluations))
        f = np.exp(np.log([evaluation.f for evaluation in evaluations]).mean(axis=0))
        self._fitted = self._fit(f, CoefficientPrior.mean_of(priors))

    def weights(self, typical: PosteriorEvaluation) -> StrataWeights:
        return StrataWeights(self.density, typical)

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

    def blocks(self) -> list[VarianceBlock]:
        parameters = map(len, self._target.posterior_shape.blocks)
        sizes = zip(self._spans, chain(parameters, repeat(0)), strict=False)
        return [VarianceBlock(*span, components_for(size)) for span, size in sizes]

    def _log_likelihood(self) -> dict[str, Tensor]:
        """The surrogate's log-likelihood, v and f, as tensors of the model's variables.

        With f (band,) the spectrum's means and s² (group,) the groups' variances, v holds

            f                               for the field's share of each band
            f + κ s²                        for each band of the largest group, if that is banded
            L s² + 1 / (W (1 / f) + k)      for each pool

        and then the variances of any terms that are correlated between sites. `Strata` holds L, W,
        k and κ. If there are weights, the variance that they scale is multiplied by the mean of
        their reciprocals.
        """
        graph = self._target.graph
        inputs = iter(self._inputs)
        strata = Strata(*(next(inputs) for _ in Strata._fields))
        parts = []
        for grid, bands, spectrum in zip(self._grids, self._bands, graph.spectra, strict=True):
            parts.append(band_variances(bands, spectrum))
            if grid.weights is not None:
                inflation = np.mean(1 / grid.weights[grid.observed])
                weighted = spectrum.noise_variance() if spectrum._noise_terms else parts[-1]
                parts[-1] += (inflation - 1) * weighted
        f = pt.concatenate(parts)
        banded = None
        rest = []
        between = []
        if self._groups:
            s2 = pt.stack([group.sd for group in self._groups]) ** 2
            banded = f + strata.kappa * s2[-1]
            rest.append(strata.loadings @ s2 + 1 / (strata.shares @ (1 / f) + strata.steady))
        for places, covariance in graph.prior.correlated if graph.prior else ():
            pools = Pools(*(next(inputs) for _ in Pools._fields))
            value, variances = pools.log_likelihood(covariance, f, len(places))
            between.append(value)
            rest.append(variances)
        v = pt.concatenate(self._in_order(f, banded, rest))
        base = Base(next(inputs), next(inputs))
        value = surrogate_value(v, base, Correction.of_flat(list(inputs)), self._spans)
        return {"log_likelihood": sum(between, value), "v": v, "f": f}
