"""From files and tables to a grid. Nothing here imports PyMC."""

from .grid import Grid, locate
from .reading import read
from .tables.records import as_table

__all__ = ["Grid", "as_table", "locate", "read"]
