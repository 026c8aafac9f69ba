"""On a large grid, sample the cepstrum of a whole product rather than that of its cepstral factor.

Many cells pin down the product's cepstral coefficients, each to 1 / N. In the factors' own
parameters that is a thin curved ridge; in these it is a round hill.
"""

from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..ops.base import Tensor
from ..ops.frequency import graded_rule
from ..spectra import Cepstral, Spectrum
from ..spectra.base import Composite
from ..spectra.priors import Standardise
from .problem import Problem

# With fewer cells the priors matter, and their own scales serve better.
_FEWEST_CELLS = 10_000


def cepstral_shifts(
    problem: Problem, model: pm.Model, spectra: list[Spectrum]
) -> dict[Tensor, Tensor]:
    """For each free theta, what the other factors of its product add at its lags."""
    shifts: dict[Tensor, Tensor] = {}
    if problem.count < _FEWEST_CELLS:
        return shifts
    for name, (owner, own) in problem.spectrum._named().items():
        if not (isinstance(owner, Cepstral) and own == "theta" and owner._own[own].free):
            continue
        if isinstance(model.rvs_to_transforms[model[name]], Standardise):
            by_site = [
                _others_cepstrum(s, name)
                for s in spectra[: len(spectra) if problem.per_site else 1]
            ]
            shifts[model[name]] = pt.stack(by_site) if problem.per_site else by_site[0]
    return shifts


def _others_cepstrum(spectrum: Spectrum, name: str) -> Tensor:
    """Roughly, and only its mirror-symmetric part: any shift leaves the posterior as it is."""
    part = cast(Cepstral, spectrum._named()[name][0])
    term = next(term for term in spectrum._terms if any(factor is part for factor in term))
    others = tuple(factor for factor in term if not isinstance(factor, Cepstral))
    if not others:
        return pt.zeros(len(part.lags))
    nodes, weights = graded_rule(0, False)
    down, across = (np.cos(np.outer(lags, nodes)) * weights for lags in part.lags.T)
    return (pt.dot(down, Composite((others,)).log_density(nodes, nodes)) * across).sum(axis=1)
