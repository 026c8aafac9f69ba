"""NUTS on a surrogate, whose moves exact values accept or reject. See docs/sampler.md.

There is one exception. Where exact values are costly, every move is accepted, provided that the
surrogate's error at a sample of the draws is at most `LARGEST_ERROR`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...progress import waiting
from ...sampling.chains import SamplerSettings
from ..accuracy import LARGEST_ERROR, Errors, require_precision, roughness_at
from ..methods.as_written import AsWrittenMethod
from ..methods.exact import ExactMethod
from ..methods.method import Sampled
from .interface import NoStartError, Surrogate
from .learner import Learner
from .residual import ResidualSurrogate
from .runs import Runs
from .strata import StrataSurrogate

# Operations in a gradient, past which an exact value for every draw would be most of the time.
_DEAR_VALUE = 3e8
# The sd of the surrogate's error that ends its fitting, with correction and without. It is
# measured before the last refit, which usually halves it.
_GOOD_CORRECTED = 0.3
_GOOD_UNCORRECTED = 0.04
# Power leaks between cosines, so the surrogate can overstate `roughness_at`. Below this value the
# field may be too smooth for double precision. That is then checked at the exact mode, if a
# gradient takes fewer than `_CHEAP` operations.
_VERY_SMOOTH = 1e-4
_CHEAP = 1e8


class SurrogateMethod(ExactMethod):
    tune = 50  # only the step size is left to find

    @property
    def name(self) -> str:  # type: ignore[override]
        if self.target.collapsed:
            return super().name
        names = [name for field in self.target.observed_fields for name in field.exact_solvers()]
        return ", ".join(dict.fromkeys(names))

    def surrogate(self) -> Surrogate:
        if self.target.collapsed:
            return StrataSurrogate(self.target, self.likelihoods)
        return ResidualSurrogate(self.target)

    def _started_learner(self, cores: int, rng: np.random.Generator) -> Learner:
        target = self.target
        learner = Learner(self.surrogate(), cores)
        mode = learner.place_base()
        parameters = learner.density.parameters(learner.function(mode.point))
        require_precision(target, parameters)
        if learner.surrogate.cost < _CHEAP and roughness_at(target, parameters) < _VERY_SMOOTH:
            exact = ExactMethod(target) if target.collapsed else AsWrittenMethod(target)
            exact.require_precision_at_mode()
        learner.start_pilots(mode, rng)
        return learner

    def sample(
        self, settings: SamplerSettings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled | None:
        """Find the surrogate's mode, fit its correction in pilot runs, and then make the real run.

        Returns None if the surrogate cannot start or stays too poor, so that another method is
        tried.
        """
        try:
            with waiting("Finding the mode", progressbar):
                learner = self._started_learner(settings.cores, rng)
        except NoStartError:
            return None
        surrogate = learner.surrogate
        values_are_dear = surrogate.may_skip_correction and surrogate.cost > _DEAR_VALUE
        # Each site's spectrum adds an error of its own, and with them a round costs more.
        goal = _GOOD_CORRECTED * min(len(self.target.posterior_shape.blocks), 3) ** 0.5
        error = learner.improve(_GOOD_UNCORRECTED if values_are_dear else goal, progressbar)
        if error is None:
            return None
        runs = Runs(learner, rng, progressbar)
        if values_are_dear and error <= 3 * _GOOD_UNCORRECTED:
            for _ in range(2):
                if sampled := runs.uncorrected(settings):
                    return sampled
        return runs.corrected(settings)

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        if (error := attrs["solver_error"]) > LARGEST_ERROR:
            errors.faults.append(
                f"The surrogate's error could move a posterior mean by {error:.2g} sd, as sampling "
                "was interrupted before it could be mended. Sample again."
            )
        return errors
