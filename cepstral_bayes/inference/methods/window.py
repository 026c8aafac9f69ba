"""NUTS on the likelihood of all small windows, whose cost does not grow with the grid."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ...arrays import LOG_2PI
from ...data.limits import require_memory
from ...distributions.gaussian import GaussianField, current_value
from ...ops.base import Tensor
from ...ops.likelihood import WindowGram
from ...problem.problem import Problem
from ...sampling.mode import Mode, find_mode
from ...solvers.scatter import LARGEST_WINDOW, WindowStatistics
from ...solvers.window import block_length
from ...spectra import Spectrum
from ...spectra.priors import swappable
from ..accuracy import LARGEST_ERROR, Errors, likelihood_error, some_points
from ..density import TargetDensity
from ..likelihoods import FEW_COEFFICIENTS, GramTerms, gram_log_likelihood
from ..targets.formula_graph import PriorGraph, observe_with_density
from ..targets.target import Target
from .method import Method

# Each window, and the larger one that measures its error.
SIZES = {8: 12, 12: 18, 16: 24, 22: LARGEST_WINDOW}
# The largest error near the mode. It is below the limit that the draws must meet afterwards.
_AMPLE = LARGEST_ERROR / 2.5


def why_no_windows(target: Target, narrowest: int = LARGEST_WINDOW + 1) -> str | None:
    if not all(grid.observed.all() for grid in target.grids):
        return "a grid without gaps"
    if min((min(grid.shape) for grid in target.grids), default=0) < narrowest:
        return f"at least {narrowest} rows and columns"
    if target.width > FEW_COEFFICIENTS:
        return f"at most {FEW_COEFFICIENTS} regression coefficients"
    if not target.is_linear:
        return "a mean that is linear in its coefficients"
    return None


class WindowLikelihood:
    def __init__(self, statistics: WindowStatistics, size: int, tag: str) -> None:
        self.size = size
        self.scatter = swappable(statistics.scatter(size), f"{tag}_scatter")
        self.shape = swappable(np.array(statistics.shape), f"{tag}_shape")

    def terms(self, spectrum: Spectrum) -> GramTerms:
        log_det, gram, _ = WindowGram()(spectrum.acf(self.size - 1), self.scatter, self.shape)
        return GramTerms(log_det, gram)


class WindowMethod(Method):
    """NUTS on the window likelihood. It uses the smallest window, until `enlarge` is called."""

    name = "window"

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.size = min(SIZES)
        self.error = np.inf
        self._tried = 0
        self._mode: Mode | None = None

    @cached_property
    def _statistics(self) -> Sequence[WindowStatistics]:
        return self.target.window_statistics()

    def likelihoods_at(self, size: int) -> list[WindowLikelihood]:
        needed = 40 * (1 + self.target.width) ** 2 * block_length(size)
        require_memory(needed, f"A window of {size}", "Use fewer terms.")
        grids = zip(self._statistics, self.target.grids, strict=True)
        return [WindowLikelihood(statistics, size, grid.name) for statistics, grid in grids]

    @property
    def likelihoods(self) -> list[WindowLikelihood]:
        return self.likelihoods_at(self.size)

    def best_likelihoods(self) -> list[WindowLikelihood]:
        return self.likelihoods

    def is_ample(self) -> bool:
        """Whether the error near the mode leaves room to spare. Sets `error`."""
        if self._tried != self.size:
            density = TargetDensity.of_closed_form(self.target, self.likelihoods)
            if self._mode is None:
                self._mode = super().first_mode(density)
            else:
                start, _, root, _ = self._mode
                self._mode = find_mode(density.function, start, root, widest=1.0)
            offsets = (
                np.random.default_rng(0).standard_normal((4, density.size)) @ self._mode.root.T
            )
            points = self._mode.point + np.concatenate([offsets, -offsets])
            self.error = likelihood_error(density, self.likelihoods_at(SIZES[self.size]), points)
            self._tried = self.size
            self._density = density
        return self.error <= _AMPLE

    def enlarge(self, afresh: bool = False) -> bool:
        """Take the next size, if there is one. `afresh` forgets the last mode."""
        if self.size == max(SIZES):
            return False
        self.size = min(size for size in SIZES if size > self.size)
        if afresh:
            self._mode = None
        vars(self).pop("density_and_mode", None)
        return True

    def first_mode(self, density: TargetDensity) -> Mode:
        return self._mode or super().first_mode(density)

    def observe(self, problem: Problem, priors: PriorGraph, index: int) -> None:
        """The density sees the data only through their window statistics."""
        site = problem.sites[index]
        terms = self.likelihoods[index].terms(priors.spectra[index])
        count = problem.count if problem.raster else site.response.size
        constant = swappable(count * LOG_2PI, "normalising_constant")
        density = gram_log_likelihood(constant, priors.deviations, *terms)

        def logp(value: Tensor, mu: Tensor, acf: Tensor, density: Tensor) -> Tensor:
            # The statistics are those of the model's own data. Any other has a plain density.
            if np.array_equal(current_value(value), site.response):
                return density
            return pm.logp(GaussianField.rv_op(mu, acf, grid=site.shape), value)

        if problem.raster is not None:
            pm.Potential("likelihood", density)
        else:
            observe_with_density(problem, priors, index, logp, "()", density)

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        if len(points := some_points(self._density, posterior)) > 1:
            self.error = likelihood_error(
                self._density, self.likelihoods_at(SIZES[self.size]), points
            )
        if self.error > LARGEST_ERROR:
            errors.faults.append(
                f"Even at a window of {self.size}, the solver's error could move a posterior mean "
                f'by {self.error:.2g} sd. The range is long beside the window: use solver="auto" '
                "on a grid in memory."
            )
        errors.attrs.update(window=self.size, solver_error=self.error)
        return errors
