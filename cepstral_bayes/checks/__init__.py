"""Predictive checks, cross-validation, prior sensitivity and readable summaries of a fit.

`model` is a `FieldModel`, or any PyMC model with an observed `GaussianField` or with a
`LatentField`: `var_name` chooses among several.
"""

from .crossvalidation import block_cv, compare, loo, loo_cells, with_log_likelihood
from .deletion import outliers
from .predictive import posterior_predictive, prior_predictive
from .readable import quantities, structure_evidence
from .sensitivity import power_scale, sensitivity_data
from .sweep import prior_sweep

__all__ = [
    "block_cv",
    "compare",
    "loo",
    "loo_cells",
    "outliers",
    "posterior_predictive",
    "power_scale",
    "prior_predictive",
    "prior_sweep",
    "quantities",
    "sensitivity_data",
    "structure_evidence",
    "with_log_likelihood",
]
