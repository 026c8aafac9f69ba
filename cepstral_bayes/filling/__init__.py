"""Filling the gaps in rasters: one image, a stack of dates, or a whole scene."""

from .rasters import fill

__all__ = ["fill"]
