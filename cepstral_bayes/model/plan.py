"""Choosing a problem's solver, and for the window solver its window."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pymc as pm

from ..data.limits import require_memory
from ..distributions.latent import latent_torus
from ..errors import InputError
from ..ops.optimise import Peak, climb
from ..solvers.algebra import Array
from ..solvers.fourier import torus_shape
from ..solvers.interface import choose_exact, exact_costs
from ..solvers.scatter import LARGEST_WINDOW, WindowStatistics, window_statistics
from ..solvers.window import block_length
from . import graph
from .likelihoods import Exact, Likelihood, Whittle, Window
from .problem import Problem
from .shear import needs_anchor
from .sites import Site
from .target import Target

SOLVERS = ("auto", "dense", "levinson", "window", "torus", "whittle")
# Each window, and the larger one that measures its error.
WINDOWS = {8: 12, 12: 18, 16: 24, 22: LARGEST_WINDOW}
# If the log-likelihood's error has sd e over the posterior, no mean moves by more than e sds.
LARGEST_ERROR = 0.05
# At the peak. The draws are checked again; this leaves them room.
_AMPLE = LARGEST_ERROR / 2.5
_NARROWEST_FOR_WINDOWS = 48
_MOST_NARROW_FIELDS = 9
# Operations in a gradient, past which an exact fit takes longer than one on a torus.
_DEAREST_EXACT = 2.5e9
# The same for a surrogate, which takes only some dozens of them.
_DEAREST_FOR_SURROGATE = 1e11
# Past this, an exact value for every draw would be most of a surrogate's time.
_DEAR_VALUE = 3e8
# Operations in a gradient times draws, below which a surrogate saves less than it costs to fit.
_LEAST_WORK = 8e9
_MOST_GAPS, _LEAST_OBSERVED = 3000, 0.3


class Plan:
    """How a problem's likelihood is computed. Everything costly is worked out on first use."""

    def __init__(self, problem: Problem, requested: str, smallest_window: int = 0) -> None:
        if requested not in SOLVERS:
            raise InputError(f"solver must be one of {SOLVERS}; got {requested!r}.")
        if not problem.family.gaussian and requested not in ("auto", "torus"):
            raise InputError(
                f'Counts and presence use a latent field on a torus: solver="{requested}" does '
                "not apply."
            )
        self.problem, self.requested, self._smallest = problem, requested, smallest_window
        self._fields = 1 + problem.design.width
        self.narrow = self._fields <= _MOST_NARROW_FIELDS
        self._windows_tried: dict[int, tuple[float, Peak]] = {}
        if requested == "window" and (fault := self.why_not_windows()):
            raise InputError(f'solver="window" needs {fault}. Use solver="auto".')
        if requested in ("dense", "levinson"):
            for site in problem.sites:
                choose_exact(site.observed, requested, self._fields)

    def why_not_windows(self, narrowest: int = LARGEST_WINDOW + 1) -> str | None:
        sites = self.problem.sites
        if not all(site.observed.all() for site in sites):
            return "a grid without gaps"
        if min(min(site.shape) for site in sites) < narrowest:
            return f"at least {narrowest} rows and columns"
        if not self.narrow:
            return f"at most {_MOST_NARROW_FIELDS - 1} regression coefficients"
        return None

    @cached_property
    def exact_cost(self) -> float:
        """Operations in an exact gradient at the dearest site."""
        return max(min(exact_costs(s.observed, self._fields).values()) for s in self.problem.sites)

    @property
    def exact_is_affordable(self) -> bool:
        # On a torus every regressor needs its own solve, so a wide design stays exact for longer.
        dearest = _DEAREST_EXACT * max(1, self._fields / 10)
        return self.problem.raster is None and self.exact_cost <= dearest

    @property
    def values_are_dear(self) -> bool:
        """Whether a surrogate should do without an exact value for each draw, if it can."""
        return self.narrow and self.exact_cost > _DEAR_VALUE

    def why_no_surrogate(self) -> str | None:
        problem = self.problem
        gaps = sum(site.response.size for site in problem.sites) - problem.count
        if not problem.collapsed:
            return "a Gaussian response, and Normal priors on the terms"
        if problem.raster is not None or self.requested not in ("auto", "dense", "levinson"):
            return 'data in memory, and solver="auto", "dense" or "levinson"'
        if not problem.free_shapes:
            return "a spectrum with a free parameter"
        if gaps > _MOST_GAPS or problem.count < _LEAST_OBSERVED * (problem.count + gaps):
            return f"at most {_MOST_GAPS:,} gaps, and {_LEAST_OBSERVED:.0%} of the cells observed"
        return None

    def surrogate_pays(self, draws: int) -> bool:
        """Whether a surrogate is the fastest way to this many draws, warm-up included."""
        if self.why_no_surrogate():
            return False
        if self.requested == "auto":
            within_reach = self.narrow and self.exact_cost <= _DEAREST_FOR_SURROGATE
            if not (within_reach or self.exact_is_affordable):
                return False
            # The smallest window is as cheap as a surrogate, and needs no exact gradient.
            fits = self._smallest <= min(WINDOWS) and not self.why_not_windows(
                _NARROWEST_FOR_WINDOWS
            )
            if fits and self._try_window(min(WINDOWS))[0] <= _AMPLE:
                return False
        return self.exact_cost * len(self.problem.sites) * draws > _LEAST_WORK

    @cached_property
    def exact(self) -> "Plan":
        """The plan with the exact solver, whatever that costs."""
        plan = Plan(self.problem, self.requested)
        plan.solver = "exact"
        return plan

    @cached_property
    def solver(self) -> str:
        """One of "latent", "exact", "window", "torus" or "whittle"."""
        if not self.problem.family.gaussian:
            return "latent"
        if self.problem.raster is not None:
            return "window"
        if self.requested != "auto":
            return "exact" if self.requested in ("dense", "levinson") else self.requested
        if not self.why_not_windows(_NARROWEST_FOR_WINDOWS) and self._search[1] <= LARGEST_ERROR:
            return "window"
        return "exact" if self.exact_is_affordable else "torus"

    @property
    def name(self) -> str:
        """The solver as a result records it."""
        if self.solver != "exact":
            return "torus" if self.solver == "latent" else self.solver
        return ", ".join(dict.fromkeys(one.name for one in self.likelihoods))

    @property
    def exact_method(self) -> str:
        return self.requested if self.requested in ("dense", "levinson") else "auto"

    def torus(self, site: Site) -> tuple[int, int]:
        """The padded grid of a site's latent field, or of its FFT solver."""
        padding = self.problem.padding
        if not self.problem.family.gaussian:
            return latent_torus(site.shape, padding)
        return torus_shape(
            site.shape,
            padding or tuple(int(np.clip(n // 7, 24, 128)) * (n > 1) for n in site.shape),
        )

    def _tagged(self) -> Iterator[tuple[Site, Array, str]]:
        for site in self.problem.sites:
            yield site, self.problem.regression.fields(site), self.problem.observed_name(site)

    def exact_likelihoods(self) -> list[Exact]:
        return [
            Exact(fields, site.observed, self.exact_method, tag)
            for site, fields, tag in self._tagged()
        ]

    def whittle_likelihoods(self) -> list[Likelihood]:
        return [Whittle(fields, site.observed, tag) for site, fields, tag in self._tagged()]

    @cached_property
    def _statistics(self) -> list[WindowStatistics]:
        if self.problem.raster is not None:
            return [self.problem.raster.centred(self.problem.regression)]
        return [_statistics_in_memory(fields) for _, fields, _ in self._tagged()]

    def window_likelihoods(self, size: int) -> list[Likelihood]:
        require_memory(
            40 * self._fields**2 * block_length(size), f"A window of {size}", "Use fewer terms."
        )
        tags = map(self.problem.observed_name, self.problem.sites)
        return [Window(found, size, tag) for found, tag in zip(self._statistics, tags, strict=True)]

    def _try_window(self, size: int) -> tuple[float, Peak]:
        """A window's error near its peak, and the peak."""
        if size not in self._windows_tried:
            target = Target(self.problem, self.window_likelihoods(size), native=False)
            peaks = [peak for _, peak in self._windows_tried.values()]
            start, root = (peaks[-1].point, peaks[-1].root) if peaks else (target.start(), None)
            peak = climb(target.function, start, root, widest=1.0)
            offsets = np.random.default_rng(0).standard_normal((4, target.size)) @ peak.root.T
            points = peak.point + np.concatenate([offsets, -offsets])
            error = likelihood_error(target, self.window_likelihoods(WINDOWS[size]), points)
            self._windows_tried[size] = error, peak
        return self._windows_tried[size]

    @cached_property
    def _search(self) -> tuple[int, float, Peak | None]:
        """The smallest window that is ample near the peak, its error there, and the peak."""
        size, error, peak = 0, np.inf, None
        for size in (size for size in WINDOWS if size >= self._smallest):
            error, peak = self._try_window(size)
            if error <= _AMPLE:
                break
        return size, error, peak

    @property
    def window(self) -> int:
        return self._search[0]

    @property
    def error_at_peak(self) -> float:
        return self._search[1] if self.solver == "window" else np.nan

    def enlarged(self, helped: bool) -> "Plan | None":
        """The plan to try when this one's window proved too small, if there is one.

        Unless the last enlargement `helped`, another solver is a better hope than another window.
        """
        only_windows = self.requested == "window" or self.problem.raster is not None
        if only_windows and self.window == max(WINDOWS):
            return None
        failed = self.window if helped or only_windows else max(WINDOWS)
        plan = Plan(self.problem, self.requested, failed + 1)
        plan._statistics = self._statistics
        return plan

    @cached_property
    def likelihoods(self) -> Sequence[Likelihood]:
        if self.solver == "window":
            return self.window_likelihoods(self.window)
        if self.solver == "exact":
            return self.exact_likelihoods()
        return self.whittle_likelihoods() if self.solver == "whittle" else []

    def pymc_model(self) -> pm.Model:
        problem = self.problem
        if self.solver == "latent":
            return graph.latent_model(problem)
        if self.solver == "window":
            return graph.window_model(problem, self.likelihoods)
        if self.solver == "torus":
            return graph.torus_model(problem, [self.torus(site) for site in problem.sites])
        return graph.gaussian_model(
            problem, "whittle" if self.solver == "whittle" else self.exact_method
        )

    @cached_property
    def target(self) -> Target:
        if not (needs_anchor(self.problem) and self.problem.family.gaussian):
            return self._first_target
        anchor = self._first_target.parameters_at(
            self._first_target.function(self._first_peak.point)
        )
        return Target(self.problem, self.likelihoods, anchor=anchor)

    @cached_property
    def peak(self) -> Peak:
        first = self._first_peak
        if self.target is self._first_target:
            return first
        return climb(self.target.function, first.point, first.root, widest=1.0)

    @cached_property
    def _first_target(self) -> Target:
        return Target(self.problem, self.likelihoods)

    @cached_property
    def _first_peak(self) -> Peak:
        if self.solver == "window" and self._search[2] is not None:
            return self._search[2]
        return climb(self._first_target.function, self._first_target.start(), widest=1.0)


def _statistics_in_memory(fields: Array) -> WindowStatistics:
    return window_statistics(
        fields.shape[1:], lambda jobs: [run(fields[:, *block]) for block, run in jobs]
    )


def likelihood_error(target: Target, better: Sequence[Likelihood], points: Array) -> float:
    """The sd over `points` of a target's log-likelihood less a better one."""
    reference = Target(target.problem, better, native=False, anchor=target.anchor)
    with np.errstate(invalid="ignore"):
        error = np.std([target.function(p)[2] - reference.function(p)[2] for p in points], ddof=1)
    return float(error) if np.isfinite(error) else np.inf
