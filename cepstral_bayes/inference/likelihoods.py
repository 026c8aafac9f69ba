"""Gaussian likelihoods of one site, each reduced to a log-determinant and a Gram matrix.

The Gram matrix holds the products, under the precision, of `Regression.fields`. Sampling,
integrating the coefficients out, least squares and REML all start from those two.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from ..ops.base import Tensor
from ..ops.likelihood import Gram, GramOutputs
from ..ops.weighted import WeightedGramOp
from ..problem.problem import Problem
from ..regression.sites import Site
from ..solvers.interface import choose_exact, exact_costs
from ..solvers.weighted import WeightedCells
from ..spectra import Spectrum
from ..spectra.priors import swappable

# Operations in a gradient, past which an exact fit takes longer than one on a torus.
_DEAREST_EXACT = 2.5e9
# Up to this many coefficients, work that grows with their square stays small.
FEW_COEFFICIENTS = 8


class Terms(NamedTuple):
    log_det: Tensor
    gram: Tensor


class Likelihood(Protocol):
    def terms(self, spectrum: Spectrum) -> Terms: ...


class ExactLikelihood:
    def __init__(self, problem: Problem, site: Site, requested: str) -> None:
        fields, tag = problem.regression.fields(site), problem.observed_name(site)
        # Where each site has effects of its own, most fields are zero at any one.
        self._size = len(fields)
        self._used = np.flatnonzero(np.r_[True, fields[1:].any(axis=(1, 2))])
        if len(fields) - len(self._used) > 2 * FEW_COEFFICIENTS:
            fields = fields[self._used]
        self.name, self.requested = choose_exact(site.observed, requested, len(fields)), requested
        self.shape = site.shape
        self.fields = swappable(fields, f"{tag}_fields")
        self.observed = swappable(site.observed, f"{tag}_cells")

    def _outputs(self, spectrum: Spectrum) -> GramOutputs:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        return GramOutputs(*Gram(self.name, self.requested)(acf, self.fields, self.observed))

    def terms(self, spectrum: Spectrum) -> Terms:
        log_det, gram, *_ = self._outputs(spectrum)
        if self.fields.type.shape[0] < self._size:
            places = (self._used[:, None] * self._size + self._used).ravel()
            gram = (
                pt.zeros(self._size**2)[places].set(gram.ravel()).reshape((self._size, self._size))
            )
        return Terms(log_det, gram)

    def solved(self, spectrum: Spectrum) -> Tensor:
        """The precision times the fields, which `terms` works out on its way."""
        return self._outputs(spectrum).solved


class WeightedLikelihood:
    name = "dense"

    def __init__(self, problem: Problem, site: Site) -> None:
        cells = WeightedCells(site.observed, site.weights_or_ones**-0.5)
        self._gram = WeightedGramOp(cells, problem.regression.fields(site)[:, site.observed].T)
        self._max_lag = site.shape[0] - 1, site.shape[1] - 1

    def terms(self, spectrum: Spectrum) -> Terms:
        log_det, gram, *_ = self._gram(spectrum._acfs_for_weights(self._max_lag))
        return Terms(log_det, gram)


def total_terms(likelihoods: Sequence[Likelihood], spectra: list[Spectrum]) -> Terms:
    """The log-determinant and the Gram matrix, summed over the sites."""
    terms = [site.terms(spectrum) for site, spectrum in zip(likelihoods, spectra, strict=True)]
    log_dets, grams = zip(*terms, strict=True)
    return Terms(reduce(add, log_dets), reduce(add, grams))


def exact_likelihoods(problem: Problem, requested: str) -> list[Any]:
    if problem.weighted:
        return [WeightedLikelihood(problem, site) for site in problem.sites]
    return [ExactLikelihood(problem, site, requested) for site in problem.sites]


def exact_cost(problem: Problem) -> float:
    """Operations in an exact gradient at the dearest site."""
    fields = 1 + problem.design.width
    if problem.weighted:
        return max(exact_costs(site.observed, fields)["dense"] for site in problem.sites)
    return max(min(exact_costs(site.observed, fields).values()) for site in problem.sites)


def exact_is_affordable(problem: Problem) -> bool:
    if problem.weighted:
        return True  # as nothing else would serve
    # On a torus every regressor needs its own solve, so a wide design stays exact for longer.
    dearest = _DEAREST_EXACT * max(1, (1 + problem.design.width) / 10)
    return problem.raster is None and exact_cost(problem) <= dearest
