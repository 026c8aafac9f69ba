"""NUTS on the debiased Whittle likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from ...ops.whittle import whittle_terms
from ...problem.problem import Problem
from ...solvers.empirical import pair_counts
from ...spectra import Spectrum
from ...spectra.priors import swappable
from ..accuracy import Errors, likelihood_error, some_points
from ..density import TargetDensity
from ..likelihoods import GramTerms
from ..targets.formula_graph import PriorGraph, observe_field
from ..targets.target import Target
from .method import Method
from .window import SIZES, WindowMethod, why_no_windows

_LARGEST_ERROR = 2.0  # in posterior sds; a user who asks for this solver expects some error


class WhittleLikelihood:
    """One grid's debiased Whittle likelihood, which takes the frequencies to be independent.

    The Gram matrix is H diag(1 / v) H'. H (1 + k, cells) holds the orthonormal Hartley transforms
    of the fields, and v (cells,) is the expected periodogram.
    """

    def __init__(self, target: Target, index: int) -> None:
        fields = target.fields(index)
        tag = target.grids[index].name
        observed = target.grids[index].observed
        transform = fft.fft2(fields, norm="ortho").reshape(len(fields), -1)
        self.shape = observed.shape
        self.hartley = swappable(transform.real - transform.imag, f"{tag}_hartley")
        self.overlap = swappable(pair_counts(observed) / observed.sum(), f"{tag}_overlap")
        self.share = swappable(observed.mean(), f"{tag}_share")

    def terms(self, spectrum: Spectrum) -> GramTerms:
        acf = spectrum.acf((self.shape[0] - 1, self.shape[1] - 1))
        log_det, weights = whittle_terms(acf, self.overlap, self.share, self.shape)
        return GramTerms(log_det, (self.hartley * weights.ravel()) @ self.hartley.T)


class WhittleMethod(Method):
    name = "whittle"

    @cached_property
    def likelihoods(self) -> list[WhittleLikelihood]:
        return [WhittleLikelihood(self.target, index) for index in range(len(self.target.grids))]

    def observe(self, problem: Problem, priors: PriorGraph, index: int) -> None:
        observe_field(problem, priors, index, "whittle")

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        density = TargetDensity.of_closed_form(self.target, self.likelihoods)
        better = self.best_likelihoods()
        if not (better or why_no_windows(self.target)):
            better = WindowMethod(self.target).likelihoods_at(max(SIZES))
        error = np.nan
        size = "could not be measured"
        if better and len(points := some_points(density, posterior)) > 1:
            error = likelihood_error(density, better, points)
            size = f"could move a posterior mean by {error:.2g} sd"
        if not error <= _LARGEST_ERROR:
            errors.faults.append(f'The Whittle likelihood\'s error {size}. Use solver="auto".')
        errors.attrs["solver_error"] = error
        return errors
