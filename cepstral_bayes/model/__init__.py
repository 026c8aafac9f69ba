"""The model that analysts use, and its saved fits."""

from .field_model import (
    FieldModel,
    describe,
    describe_spectrum,
    load,
    method_of,
    predict,
    problem_of,
    require_unchanged,
    solver_of,
    with_problem,
)
from .own_sampling import sample

__all__ = [
    "FieldModel",
    "describe",
    "describe_spectrum",
    "load",
    "method_of",
    "predict",
    "problem_of",
    "require_unchanged",
    "sample",
    "solver_of",
    "with_problem",
]
