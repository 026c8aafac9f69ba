"""On a large grid, sample the cepstrum of a whole product rather than that of its cepstral factor.

Many cells pin down the product's cepstral coefficients, each to 1 / N. In the factors' own
parameters that is a thin curved ridge; in these it is a round hill.

A learned prior scale may instead pin the factor's coefficients near zero, more tightly than the
data can. So their unit follows the prior's sd as that falls below the data's, and they follow the
other factors only as far as the data, and not the prior, decide them.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..ops.base import Tensor
from ..ops.frequency import graded_rule
from ..problem.problem import Problem
from ..solvers.algebra import Array
from ..spectra import Cepstral, Spectrum
from ..spectra.base import Composite
from ..spectra.integrals import value_of
from ..spectra.priors import Standardise, prior_scale_of, swappable

# With fewer cells the priors matter, and their own scales serve better.
_FEWEST_CELLS = 10_000
# A coefficient's variance given n cells is 1 / n, or some times that under a nugget.
_VARIANCE_A_CELL = 4.0


class AffineMap(NamedTuple):
    """theta = gain * coordinates - shift."""

    gain: Tensor
    shift: Tensor


def needs_anchor(problem: Problem) -> bool:
    """Whether the coordinates are better once `product_coordinates` knows where the mode is."""
    learned = any(p.hyper and p.free for p in problem.spectrum.parameters.values())
    return learned and problem.count >= _FEWEST_CELLS


def product_coordinates(
    problem: Problem, model: pm.Model, spectra: list[Spectrum], anchor: dict[str, Array] | None
) -> dict[Tensor, AffineMap]:
    """The coordinates of each free theta. `anchor` holds the parameters' values at the mode."""
    maps: dict[Tensor, AffineMap] = {}
    if problem.count < _FEWEST_CELLS:
        return maps
    sites = len(spectra) if problem.per_site else 1

    def others(spectra: list[Spectrum], name: str) -> Tensor:
        by_site = [_others_cepstrum(spectrum, name) for spectrum in spectra[:sites]]
        return pt.stack(by_site) if problem.per_site else by_site[0]

    for name, (owner, _) in problem.spectrum._named_like(Cepstral, "theta").items():
        if not owner._parameters["theta"].free:
            continue
        theta, shift = model[name], others(spectra, name)
        if not isinstance(model.rvs_to_transforms[theta], Standardise):
            continue
        sd = prior_scale_of(theta)
        gain = sd / pt.sqrt(sd**2 + swappable(_VARIANCE_A_CELL * sites / problem.count, "variance"))
        if owner._parameters["prior_scale"].free:
            origin = np.zeros(theta.type.shape)
            if anchor is not None:
                origin = value_of(others(problem.spectra(anchor), name))
            share = swappable(float(anchor is not None), "anchored") * gain**2
            moved = share * (shift - swappable(origin, "origin"))
            shift = pt.switch(owner.lags.any(axis=1), moved, shift)
        maps[theta] = AffineMap(gain, shift)
    return maps


def _others_cepstrum(spectrum: Spectrum, name: str) -> Tensor:
    """What the other factors of a product add at its cepstral factor's lags.

    Roughly, and only its mirror-symmetric part: any shift leaves the posterior as it is.
    """
    part = spectrum._named()[name].component
    term = next(term for term in spectrum._terms if any(factor is part for factor in term))
    others = tuple(factor for factor in term if not isinstance(factor, Cepstral))
    if not others:
        return pt.zeros(len(part.lags))
    nodes, weights = graded_rule(0, False)
    down, across = (np.cos(np.outer(lags, nodes)) * weights for lags in part.lags.T)
    return (pt.dot(down, Composite((others,)).log_density(nodes, nodes)) * across).sum(axis=1)
