"""NUTS on exact gradients, by dense algebra or block Levinson."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import xarray as xr

from ...problem.problem import Problem
from ..accuracy import Errors
from ..likelihoods import ExactLikelihood, exact_likelihoods
from ..targets.formula_graph import PriorGraph, observe_field, observe_weighted
from .method import Method


class ExactMethod(Method):
    max_solve_flops = 1e10
    compiled = False

    @property
    def exact_solver(self) -> str:
        return self.target.solver if self.target.solver in ("dense", "levinson") else "auto"

    @cached_property
    def likelihoods(self) -> list[ExactLikelihood]:
        return exact_likelihoods(self.target, self.exact_solver)

    @property
    def name(self) -> str:  # type: ignore[override]
        return ", ".join(dict.fromkeys(likelihood.name for likelihood in self.likelihoods))

    def best_likelihoods(self) -> list[ExactLikelihood]:
        return self.likelihoods

    def observe(self, problem: Problem, priors: PriorGraph, index: int) -> None:
        if problem.weighted:
            observe_weighted(problem, priors, index)
        else:
            observe_field(problem, priors, index, self.exact_solver)

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        errors = super().errors(posterior, attrs)
        errors.attrs["solver_error"] = attrs.get("solver_error", 0.0)
        return errors
