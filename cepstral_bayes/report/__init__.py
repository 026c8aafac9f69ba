"""One self-contained HTML page about a fit."""

from .page import Report, png

__all__ = ["Report", "png"]
