"""Bayesian analysis of gridded spatial data with cepstral random fields."""

import gc as _gc
from importlib import import_module
from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING, Any

from .caches import ensure_writable as _ensure_writable

__version__ = "0.1.0"

_ensure_writable()

# Names load on first use, so that reading a file does not wait for PyMC.
_HOMES = {
    "AR1": "spectra",
    "Cepstral": "spectra",
    "CustomSpectrum": "spectra",
    "Matern": "spectra",
    "Nugget": "spectra",
    "Prior": "spectra",
    "GaussianField": "distributions",
    "LatentField": "distributions",
    "FieldModel": "model",
    "fill": "filling",
    "load": "model",
    "predict": "model",
    "read": "data",
    "relationship": "regression.kinship",
    "sample": "model",
}
_MODULES = ("checks", "classical", "datasets", "errors", "ops", "plots", "studies")

__all__ = [
    "AR1",
    "Cepstral",
    "CustomSpectrum",
    "FieldModel",
    "GaussianField",
    "LatentField",
    "Matern",
    "Nugget",
    "Prior",
    "checks",
    "classical",
    "datasets",
    "errors",
    "fill",
    "load",
    "ops",
    "plots",
    "predict",
    "read",
    "relationship",
    "sample",
    "studies",
]

if TYPE_CHECKING:
    from . import checks, classical, datasets, errors, ops, plots, studies
    from .data import read
    from .distributions import GaussianField, LatentField
    from .filling import fill
    from .model import FieldModel, load, predict, sample
    from .regression.kinship import relationship
    from .spectra import AR1, Cepstral, CustomSpectrum, Matern, Nugget, Prior


def _load(module: str) -> _ModuleType:
    """Import a module with the garbage collector paused, to spare it scanning PyMC's objects."""
    was_enabled = _gc.isenabled()
    _gc.disable()
    try:
        return import_module(f"{__name__}.{module}")
    finally:
        if was_enabled:
            _gc.enable()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _load(name)
    if name in _HOMES:
        globals()[name] = getattr(_load(_HOMES[name]), name)
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
