"""Simulation studies that can fail: consistency, and simulation-based calibration."""

from .calibration import calibration
from .consistency import consistency, consistency_at
from .runner import Study

__all__ = ["Study", "calibration", "consistency", "consistency_at"]
