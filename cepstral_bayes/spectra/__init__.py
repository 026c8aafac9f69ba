"""Spectra, their products and sums, and their default priors."""

from .base import Spectrum
from .cepstral import Cepstral
from .components import AR1, CustomSpectrum, Matern, Nugget
from .priors import Prior

__all__ = ["AR1", "Cepstral", "CustomSpectrum", "Matern", "Nugget", "Prior", "Spectrum"]
