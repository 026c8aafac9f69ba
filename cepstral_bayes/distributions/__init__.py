"""Fields as PyMC distributions."""

from .gaussian import GaussianField
from .latent import LatentField

__all__ = ["GaussianField", "LatentField"]
