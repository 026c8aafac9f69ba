"""The arguments of the fill command."""

import argparse
from pathlib import Path
from typing import Any

from ..data.rasters.overrides import IGNORABLE
from .common_arguments import READER_OPTIONS, whole_from


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def add_fill_arguments(command: argparse.ArgumentParser) -> None:
    fill = command.add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    fill("input", nargs="+", metavar="IN", help="a raster or a table; or a stack's files or folder")
    fill("output", type=Path, metavar="OUT", help="a .tif, .nc or .zarr")
    fill("--layer", metavar="NAME", help="a stack's dimension: time, say, or a GeoTIFF's band")
    fill("--at", **names, help="the layers to fill (default: all)")
    fill(
        "--covariates", nargs="+", action="extend", metavar="FILE", help="rasters on the same grid"
    )
    fill("--mask", metavar="FILE", help="a raster that is not 0 where cells are not to be filled")
    fill(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="of the filled values, as in --bounds 0 none (default: the declared valid range)",
    )
    fill("--max-distance", type=float, metavar="CELLS", help="leave the gaps further from data")
    fill("--plot", type=Path, metavar="FILE", help="draw the input, fill and sd in a .png, say")
    fill("--cell-size", type=float, metavar="SIZE", help="average scattered points into such cells")
    fill("--crs", help="for data that do not say, such as EPSG:32630")
    fill("--draws", type=whole_from(8), help="simulated errors behind the sds (default: 16 or 8)")
    fill("--variable", metavar="NAME", help="a variable, a column, or a band's name or number")
    fill("--no-data", **READER_OPTIONS["no_data"])
    fill(
        "--dates",
        nargs="+",
        action="extend",
        metavar="DATE",
        help="one for each layer; or a format such as ndvi_%%d-%%m-%%Y, a tag's name, or none",
    )
    fill(
        "--scale",
        nargs="+",
        type=float,
        metavar=("SCALE", "OFFSET"),
        help="the values are stored * SCALE + OFFSET, whatever the files declare",
    )
    fill(
        "--ignore",
        nargs="+",
        action="extend",
        metavar="WHAT",
        help=f"what not to believe of the input: {', '.join(IGNORABLE)}",
    )
