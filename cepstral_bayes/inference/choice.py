"""The one place that chooses how a posterior is computed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..solvers.interface import choose_exact
from .accuracy import LARGEST_ERROR
from .likelihoods import (
    FEW_COEFFICIENTS,
    LEAST_OBSERVED,
    MOST_GAPS,
    exact_cost,
    exact_is_affordable,
    is_dense_enough,
)
from .methods.as_written import AsWrittenMethod
from .methods.exact import ExactMethod
from .methods.latent import LatentMethod
from .methods.method import Method
from .methods.torus import TorusMethod
from .methods.whittle import WhittleMethod
from .methods.window import WindowMethod, why_no_windows
from .surrogate.method import SurrogateMethod
from .targets.formula import FormulaTarget
from .targets.target import Target

SOLVERS = ("auto", "dense", "levinson", "window", "torus", "whittle")
_EXACT_SOLVERS = ("auto", "dense", "levinson")
_NARROWEST_FOR_WINDOWS = 48  # on a narrower grid, exact algebra is as quick
_MOST_WEIGHTED = 6000  # cells: each of a gradient's several matrices then takes 0.3 GB
# Operations in a gradient, past which even a surrogate's few dozen take longer than a torus.
_MAX_SURROGATE_FLOPS = 2.5e11
# Operations in a gradient times draws, below which a surrogate saves less than it costs to fit.
_LEAST_WORK = 8e9
_CALL_COST = 3e6  # what a gradient costs on any grid, in operations that take as long


def require_suitable(target: FormulaTarget) -> None:
    """Refuse a solver that a `FieldModel` asks for, if it cannot serve that model."""
    requested = target.solver
    family = target.problem.family
    if requested not in SOLVERS:
        raise InputError(f"solver must be one of {SOLVERS}; got {requested!r}.")
    if not family.gaussian and requested not in ("auto", "torus"):
        raise InputError(
            f"family={family.name!r} uses a latent field on a torus: "
            f'solver="{requested}" does not apply.'
        )
    if target.weighted and family.gaussian:
        _require_dense(target)
    if requested == "window" and (fault := why_no_windows(target)):
        raise InputError(f'solver="window" needs {fault}. Use solver="auto".')
    if requested in ("dense", "levinson"):
        for grid in target.grids:
            choose_exact(grid.observed, requested, 1 + target.width)


def _require_dense(target: Target) -> None:
    if target.solver not in ("auto", "dense"):
        raise InputError(
            f'Weights need dense algebra, and not solver="{target.solver}". Leave it out.'
        )
    cells = max(grid.response.size for grid in target.grids)
    if cells > _MOST_WEIGHTED:
        raise InputError(
            f"Weights need dense algebra, which serves up to {_MOST_WEIGHTED:,} cells a site; this "
            f"grid has {cells:,}. Crop it, or use GaussianField with scale=."
        )


def choose(target: Target, draws: int = 0, surrogate: bool | None = None) -> Iterator[Method]:
    """Yield the methods to try, from the best, for this many draws in all chains with tuning.

    The caller samples with each, and asks for the next only if that one gave up or proved
    inaccurate. A latent field has only `LatentMethod`. Otherwise the order is a surrogate if it
    saves time, then ever larger windows if the grids suit them, and then `_last_resort`.
    """
    if surrogate and (need := why_no_surrogate(target)):
        raise InputError(f"surrogate=True needs {need}. Leave it out.")
    if target.latent_tori:
        yield LatentMethod(target)
        return
    only_windows = target.solver == "window" or target.is_streamed
    may_approximate = target.solver == "auto" and not target.weighted
    has_windows = may_approximate and not why_no_windows(target, _NARROWEST_FOR_WINDOWS)
    window = WindowMethod(target)
    if surrogate is None and _surrogate_pays(target, draws):
        # The smallest window is as cheap as a surrogate, and needs no exact gradient.
        surrogate = not (has_windows and window.is_ample())
    if surrogate:
        yield SurrogateMethod(target)
    if only_windows or has_windows:
        yield from _ever_larger(window, only_windows)
    if not only_windows:
        yield _last_resort(target, may_approximate)


def _last_resort(target: Target, may_approximate: bool) -> Method:
    """The method that takes every gradient from a solver, and never gives up."""
    is_too_large = may_approximate and not exact_is_affordable(target)
    if (target.solver == "torus" or is_too_large) and target.is_linear:
        return TorusMethod(target)
    if target.solver == "whittle" and target.is_linear:
        return WhittleMethod(target)
    if target.observed_fields and not target.collapsed:
        return AsWrittenMethod(target)
    return ExactMethod(target)


def _ever_larger(window: WindowMethod, last_resort: bool) -> Iterator[WindowMethod]:
    """Yield the window, and then a larger one each time that the caller asks again.

    By then the caller has sampled the last one, which sets its `error`. If `last_resort` is true
    there is no other method, so even an inaccurate window is yielded.
    """
    last_error = np.inf
    while True:
        while not window.is_ample() and window.enlarge():
            pass
        if window.error > LARGEST_ERROR and not last_resort:
            return
        yield window
        # Unless the last enlargement helped, another solver is a better hope than another window.
        helped = window.error < last_error / 2
        last_error = window.error
        if not (helped or last_resort) or not window.enlarge(afresh=True):
            return


def why_no_surrogate(target: Target) -> str | None:
    """What a surrogate needs and this target lacks, in words."""
    fields = target.observed_fields
    if target.latent_tori or not (target.collapsed or fields):
        return "a Gaussian response, no latent field, and in a formula Normal priors on the terms"
    are_exact = all(field.is_exact for field in fields)
    if target.is_streamed or not are_exact or target.solver not in (*_EXACT_SOLVERS, "mixed"):
        return 'data in memory, and solver="auto", "dense" or "levinson"'
    if not target.parameter_shapes:
        return "a spectrum with a free parameter"
    if target.collapsed:
        if not is_dense_enough(target.grids):
            return f"at most {MOST_GAPS:,} gaps, and {LEAST_OBSERVED:.0%} of the cells observed"
    # Any other field's own gradient is an exact solve, whatever that costs.
    elif any(field.is_iterative and field.cost > _MAX_SURROGATE_FLOPS for field in fields):
        return "a grid small enough for some dozens of exact solves"
    return None


def _surrogate_pays(target: Target, draws: int) -> bool:
    """Whether a surrogate can serve, and is likely to be the quickest way to this many draws."""
    if why_no_surrogate(target):
        return False
    cost = exact_cost(target)
    if (cost + _CALL_COST) * len(target.grids) * draws <= _LEAST_WORK:
        return False
    if target.solver != "auto" or exact_is_affordable(target):
        return True
    has_few_solves = target.width <= FEW_COEFFICIENTS or not target.collapsed
    # A mean that is not linear has no torus to turn to.
    return (has_few_solves and cost <= _MAX_SURROGATE_FLOPS) or not target.is_linear


def recorded(target: FormulaTarget, attrs: Mapping[str, Any]) -> Method | None:
    """The method that a result says it came from, where `choose` might now say otherwise."""
    solver = str(attrs.get("solver")).split(",")[0]
    if target.solver != "auto" or target.latent_tori or target.is_streamed:
        return None
    kind = {"dense": ExactMethod, "levinson": ExactMethod, "torus": TorusMethod}.get(solver)
    return kind(target) if kind else None
