"""Plots. Each takes `ax`, draws on a new figure without it, and returns its axes."""

from .diagnostics import (
    calibration,
    comparison,
    consistency,
    loo_pit,
    power_scale,
    predictive,
    prior_sweep,
)
from .maps import decomposition, field, influence, lineup, prediction
from .spectral import acf, coefficients, spectrum

__all__ = [
    "acf",
    "calibration",
    "coefficients",
    "comparison",
    "consistency",
    "decomposition",
    "field",
    "influence",
    "lineup",
    "loo_pit",
    "power_scale",
    "prediction",
    "predictive",
    "prior_sweep",
    "spectrum",
]
