"""From a formula, data and a spectrum to a posterior, predictions and a saved fit."""

from .field_model import FieldModel, load

__all__ = ["FieldModel", "load"]
