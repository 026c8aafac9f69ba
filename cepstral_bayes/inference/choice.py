"""The one place that chooses how a posterior is computed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..problem.problem import Problem
from ..solvers.interface import choose_exact
from .accuracy import LARGEST_ERROR
from .likelihoods import FEW_COEFFICIENTS, exact_cost, exact_is_affordable
from .methods.exact import Exact
from .methods.latent import Latent
from .methods.method import Method
from .methods.torus import Torus
from .methods.whittle import Whittle
from .methods.window import Window, why_no_windows
from .surrogate.method import Surrogate, why_no_surrogate

SOLVERS = ("auto", "dense", "levinson", "window", "torus", "whittle")
_NARROWEST_FOR_WINDOWS = 48  # on a narrower grid, exact algebra is as quick
_MOST_WEIGHTED = 6000  # cells: each of a gradient's several matrices then takes 0.3 GB
# Operations in a gradient, past which even a surrogate's few dozen take longer than a torus.
DEAREST_FOR_SURROGATE = 1e11
# Operations in a gradient times draws, below which a surrogate saves less than it costs to fit.
_LEAST_WORK = 8e9
_CALL_COST = 3e6  # what a gradient costs on any grid, in operations that take as long


def require_suitable(problem: Problem, requested: str) -> None:
    if requested not in SOLVERS:
        raise InputError(f"solver must be one of {SOLVERS}; got {requested!r}.")
    if not problem.family.gaussian and requested not in ("auto", "torus"):
        raise InputError(
            f"family={problem.family.name!r} uses a latent field on a torus: "
            f'solver="{requested}" does not apply.'
        )
    if problem.weighted and problem.family.gaussian:
        _require_dense(problem, requested)
    if requested == "window" and (fault := why_no_windows(problem)):
        raise InputError(f'solver="window" needs {fault}. Use solver="auto".')
    for site in problem.sites if requested in ("dense", "levinson") else ():
        choose_exact(site.observed, requested, 1 + problem.design.width)


def _require_dense(problem: Problem, requested: str) -> None:
    if requested not in ("auto", "dense"):
        raise InputError(f'Weights need dense algebra, and not solver="{requested}". Leave it out.')
    cells = max(site.response.size for site in problem.sites)
    if cells > _MOST_WEIGHTED:
        raise InputError(
            f"Weights need dense algebra, which serves up to {_MOST_WEIGHTED:,} cells a site; this "
            f"grid has {cells:,}. Crop it, or use GaussianField with scale=."
        )


def choose(
    problem: Problem, requested: str, draws: int = 0, surrogate: bool | None = None
) -> Iterator[Method]:
    """The best method for this many draws; then others, while the last proves inaccurate."""
    if surrogate and (need := why_no_surrogate(problem, requested)):
        raise InputError(f"surrogate=True needs {need}. Leave it out.")
    only_windows = requested == "window" or problem.raster is not None
    unrestricted = requested == "auto" and problem.family.gaussian and not problem.weighted
    windows = only_windows or (unrestricted and not why_no_windows(problem, _NARROWEST_FOR_WINDOWS))
    window = Window(problem)
    if surrogate is None and _surrogate_pays(problem, requested, draws):
        # The smallest window is as cheap as a surrogate, and needs no exact gradient.
        surrogate = not (windows and window.is_ample())
    if surrogate:
        yield Surrogate(problem, requested)
    if windows:
        yield from _ever_larger(window, only_windows)
    if not problem.family.gaussian:
        yield Latent(problem)
    elif requested == "whittle":
        yield Whittle(problem)
    elif not only_windows:
        if requested == "torus" or (unrestricted and not exact_is_affordable(problem)):
            yield Torus(problem)
        else:
            yield Exact(problem, requested)


def _ever_larger(window: Window, last_resort: bool) -> Iterator[Window]:
    """The window, enlarged each time that its caller has sampled it and measured its `error`."""
    last_error = np.inf
    while True:
        while not window.is_ample() and window.enlarge():
            pass
        if window.error > LARGEST_ERROR and not last_resort:
            return
        yield window
        # Unless the last enlargement helped, another solver is a better hope than another window.
        helped, last_error = window.error < last_error / 2, window.error
        if not (helped or last_resort) or not window.enlarge(afresh=True):
            return


def _surrogate_pays(problem: Problem, requested: str, draws: int) -> bool:
    if why_no_surrogate(problem, requested):
        return False
    cost = exact_cost(problem)
    within_reach = problem.design.width <= FEW_COEFFICIENTS and cost <= DEAREST_FOR_SURROGATE
    possible = requested != "auto" or within_reach or exact_is_affordable(problem)
    return possible and worth_a_surrogate(cost, len(problem.sites) * draws)


def worth_a_surrogate(cost: float, draws: int) -> bool:
    return (cost + _CALL_COST) * draws > _LEAST_WORK


def recorded(problem: Problem, requested: str, attrs: Mapping[str, Any]) -> Method | None:
    """The method that a result says it came from, where `choose` might now say otherwise."""
    solver = str(attrs.get("solver")).split(",")[0]
    if requested != "auto" or not problem.family.gaussian or problem.raster is not None:
        return None
    kind = {"dense": Exact, "levinson": Exact, "torus": Torus}.get(solver)
    return kind(problem) if kind else None
