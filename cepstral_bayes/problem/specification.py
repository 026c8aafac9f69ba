"""From what a user passes to a checked problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import as_table
from ..data.labels import as_typed, site_columns
from ..data.names import MAP_NAMES, plain
from ..errors import InputError, warn, warn_of_no_effect
from ..ops.cepstrum import as_pair
from ..regression.design import Design, covariates, label_columns
from ..regression.families import Family
from ..regression.formula import columns_used, parse_formula, slopes_written_as_correlated
from ..regression.kinship import checked
from ..regression.priors import measure
from ..regression.sites import build_sites
from ..spectra import Spectrum
from ..spectra.defaults import default_spectrum, with_nugget, with_scale
from .advice import warn_of_likely_mistakes
from .problem import Problem
from .raster import Raster, central_block, should_stream, with_coordinates


@dataclass(frozen=True)
class Specification:
    """The arguments of `FieldModel` that are plain text and numbers."""

    formula: str
    row: str | None
    col: str | None
    site: Any  # None, a name, or several
    shared_spectrum: bool
    family: str
    trials: Any
    solver: str
    padding: Any
    format_1: bool = False  # see `build_sites`
    weights: str | None = None


def build_problem(
    given: Specification,
    data: Any,
    spectrum: Spectrum | None,
    priors: Mapping[str, Any],
    relationship: Any,
) -> tuple[Specification, pd.DataFrame, Problem]:
    """The specification with its coordinates named, the columns that it uses, and the problem."""
    parsed, site = parse_formula(given.formula), site_columns(given.site)
    if not isinstance(relationship, Mapping):
        raise InputError('relationship is a dict by group, such as {"gen": matrix}.')
    relationship = {name: checked(matrix, name) for name, matrix in relationship.items()}
    if not isinstance(priors, Mapping):
        raise InputError('priors is a dict by name, such as {"sigma": cb.Prior(...)}.')
    if not (given.shared_spectrum or site):
        warn_of_no_effect("shared_spectrum=False (--per-site)", "site= (--site) names no column")
    if given.padding is not None and given.solver in ("dense", "levinson"):
        warn_of_no_effect("padding", f'solver="{given.solver}" never uses a torus')
    for term in slopes_written_as_correlated(given.formula):
        warn(
            f"The effects in {term} are fitted as independent, where lme4 would correlate them. "
            "Centre the covariate, and write || for | to say that this is meant.",
            UserWarning,
        )
    whole = None
    if should_stream(data, given.solver):
        if not Family.named(given.family).gaussian or site or given.weights is not None:
            raise InputError(
                "A streamed raster has one site, a Gaussian response and no weights. Crop it and "
                "call .compute()."
            )
        whole = with_coordinates(data, given.row, given.col)
        data = central_block(whole)
    response = columns_used(f"0 + {parsed.response}", None)
    table, row, col = as_table(data, given.row, given.col, site, response)
    labels = [*label_columns(parsed, table.columns), *site]
    table = as_typed(table, [name for name in labels if name not in (row, col)])

    def scan(design: Design) -> Raster | None:
        return None if whole is None else Raster.scan(whole, data, design, (row, col))

    parts = lay_out(replace(given, row=row, col=col), table, spectrum, priors, relationship, scan)
    parts[2].require_effect(priors)
    warn_of_likely_mistakes(parts[2])
    return parts


def lay_out(
    given: Specification,
    table: pd.DataFrame,
    spectrum: Spectrum | None,
    priors: Mapping[str, Any],
    relationship: Mapping[str, pd.DataFrame],
    scan: Callable[[Design], Raster | None],
) -> tuple[Specification, pd.DataFrame, Problem]:
    """`build_problem` from a table that is taken as it stands, as a saved one must be."""
    parsed, family = parse_formula(given.formula), Family.named(given.family)
    names, site = (str(given.row), str(given.col)), site_columns(given.site)
    design, sites = build_sites(
        parsed,
        table,
        names,
        site,
        family,
        given.trials,
        relationship,
        given.format_1,
        given.weights,
    )
    family = family.suited_to(np.concatenate([one.response[one.observed] for one in sites]))
    raster = scan(design)
    scales = measure(design, sites, family) if raster is None else raster.scales(design.terms)
    rows, cols = np.max([site.shape for site in sites], axis=0).tolist()
    count = sum(int(one.observed.sum()) for one in sites)
    padding = None if given.padding is None else as_pair(given.padding, "padding")
    if spectrum is None:
        spectrum = default_spectrum((rows, cols), family.name, count)
    spectrum = with_scale(spectrum)
    if family.name == "student_t":
        spectrum = with_nugget(spectrum)
    options = site, given.shared_spectrum, padding, raster, relationship
    problem = Problem(design, sites, scales, family, spectrum, dict(priors), *options)
    used = {*names, *site, given.trials, given.weights, *table.attrs.get("coordinates", ())}
    used |= {
        *covariates(parsed, table.columns),
        *columns_used(f"0 + {parsed.response}", table.columns),
    }
    kept = [name for name in table.columns if name in used or plain(name) in MAP_NAMES]
    return replace(given, padding=padding), table[kept], problem
