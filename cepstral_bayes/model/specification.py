"""From what a user passes to a checked problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import as_table
from ..data.tables import MAP_NAMES
from ..errors import InputError
from ..ops.cepstrum import as_pair
from ..spectra import Spectrum
from ..spectra.defaults import default_spectrum, with_scale
from .design import covariates
from .families import Family
from .formula import columns_used, parse_formula
from .problem import Problem
from .raster import Raster, central_block, should_stream, with_coordinates
from .regression import measure
from .sites import build_sites


@dataclass(frozen=True)
class Specification:
    """The arguments of `FieldModel` that are plain text and numbers."""

    formula: str
    row: str | None
    col: str | None
    site: str | None
    shared_spectrum: bool
    family: str
    trials: Any
    solver: str
    padding: Any


def build_problem(
    given: Specification,
    data: Any,
    spectrum: Spectrum | None,
    priors: Mapping[str, Any],
    raster: Raster | None = None,
) -> tuple[Specification, pd.DataFrame, Problem]:
    """The specification with its coordinates named, the columns that it uses, and the problem."""
    parsed, family = parse_formula(given.formula), Family.named(given.family)
    whole = None
    if should_stream(data, given.solver):
        if not family.gaussian or given.site is not None:
            raise InputError(
                "A streamed raster has one site and a Gaussian response. Crop it and call "
                ".compute()."
            )
        whole = with_coordinates(data)
        data = central_block(whole)
    table, row, col = as_table(data, given.row, given.col)
    design, sites = build_sites(parsed, table, (row, col), given.site, family, given.trials)
    if whole is not None:
        raster = Raster.scan(whole, data, design, (row, col))
    scales = measure(design, sites, family) if raster is None else raster.scales(design.terms)
    rows, cols = np.max([site.shape for site in sites], axis=0).tolist()
    padding = None if given.padding is None else as_pair(given.padding, "padding")
    problem = Problem(
        design,
        sites,
        scales,
        family,
        default_spectrum((rows, cols), family.name) if spectrum is None else with_scale(spectrum),
        dict(priors),
        given.site,
        given.shared_spectrum,
        padding,
        raster,
    )
    used = {row, col, given.site, given.trials, *table.attrs.get("coordinates", ())}
    used |= {
        *covariates(parsed, table.columns),
        *columns_used(f"0 + {parsed.response}", table.columns),
    }
    kept = [name for name in table.columns if name in used or name.lower() in MAP_NAMES]
    return replace(given, row=row, col=col, padding=padding), table[kept], problem
