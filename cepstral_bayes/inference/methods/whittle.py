"""NUTS on the debiased Whittle likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from ...ops.whittle import whittle_terms
from ...problem.problem import Problem
from ...regression.sites import Site
from ...solvers.empirical import pair_counts
from ...spectra import Spectrum
from ...spectra.priors import swappable
from ..accuracy import Errors, likelihood_error, some_points
from ..density import Target
from ..likelihoods import Terms
from ..targets.formula_graph import Priors, observe_field
from .method import Method
from .window import SIZES, Window, why_no_windows

_LARGEST_ERROR = 2.0  # in posterior sds: who asks for this solver expects some


class WhittleLikelihood:
    def __init__(self, problem: Problem, site: Site) -> None:
        fields, tag = problem.regression.fields(site), problem.observed_name(site)
        observed = site.observed
        transform = fft.fft2(fields, norm="ortho").reshape(len(fields), -1)
        self.shape = observed.shape
        self.hartley = swappable(transform.real - transform.imag, f"{tag}_hartley")
        self.overlap = swappable(pair_counts(observed) / observed.sum(), f"{tag}_overlap")
        self.share = swappable(observed.mean(), f"{tag}_share")

    def terms(self, spectrum: Spectrum) -> Terms:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        log_det, weights = whittle_terms(acf, self.overlap, self.share, self.shape)
        return Terms(log_det, (self.hartley * weights.ravel()) @ self.hartley.T)


class Whittle(Method):
    name = "whittle"

    @cached_property
    def likelihoods(self) -> list[WhittleLikelihood]:
        return [WhittleLikelihood(self.problem, site) for site in self.problem.sites]

    def observe(self, priors: Priors, index: int) -> None:
        observe_field(self.problem, priors, index, "whittle")

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        target, better = Target(self.problem, self.likelihoods), self.best_likelihoods()
        if not (better or why_no_windows(self.problem)):
            better = Window(self.problem).likelihoods_at(max(SIZES))
        error, size = np.nan, "could not be measured"
        if better and len(points := some_points(target, posterior)) > 1:
            error = likelihood_error(target, better, points)
            size = f"could move a posterior mean by {error:.2g} sd"
        if not error <= _LARGEST_ERROR:
            errors.faults.append(f'The Whittle likelihood\'s error {size}. Use solver="auto".')
        errors.attrs["solver_error"] = error
        return errors
