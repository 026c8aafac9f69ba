"""From what a user passes to a checked problem."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import as_table
from ..data.names import MAP_NAMES, plain
from ..data.tables.labels import as_typed, site_columns, split_sites
from ..errors import DataWarning, InputError, warn_of_no_effect
from ..ops.cepstrum import as_pair
from ..regression.design import INTERCEPT, Design, covariates, label_columns
from ..regression.families import Family
from ..regression.formula import columns_used, parse_formula
from ..regression.intent import as_meant, review
from ..regression.priors import measure
from ..regression.sites import build_sites
from ..spectra import Spectrum
from ..spectra.defaults import default_spectrum, with_nugget, with_scale
from .advice import warn_of_likely_mistakes, warn_of_unequal_steps
from .problem import Problem
from .raster import Raster, central_block, should_stream, with_coordinates
from .screening import constant_sites, usable_relationships


@dataclass(frozen=True)
class Specification:
    """The arguments of `FieldModel` that are plain text and numbers."""

    formula: str
    row: str | None
    col: str | None
    site: str | Sequence[str] | None  # None, a name, or several
    shared_spectrum: bool
    family: str
    trials: str | int | None
    solver: str
    padding: int | tuple[int, int] | None
    format_1: bool = False  # see `build_sites`
    weights: str | None = None


class ModelParts(NamedTuple):
    """All that a `FieldModel` is made from."""

    specification: Specification  # with its coordinates named
    table: pd.DataFrame  # the columns that it uses
    problem: Problem


def build_problem(
    specification: Specification,
    data: Any,
    spectrum: Spectrum | None,
    priors: Mapping[str, Any],
    relationship: Mapping[str, pd.DataFrame],
) -> ModelParts:
    """Check and screen the arguments of a new `FieldModel`, and warn of likely mistakes."""
    specification = replace(specification, formula=as_meant(specification.formula))
    parsed = parse_formula(specification.formula)
    site = site_columns(specification.site)
    if not isinstance(relationship, Mapping):
        raise InputError('relationship is a dict by group, such as {"gen": matrix}.')
    if not isinstance(priors, Mapping):
        raise InputError('priors is a dict by name, such as {"sigma": cb.Prior(...)}.')
    if not (specification.shared_spectrum or site):
        warn_of_no_effect("shared_spectrum=False (--per-site)", "site= (--site) names no column")
    if specification.padding is not None and specification.solver in ("dense", "levinson"):
        warn_of_no_effect("padding", f'solver="{specification.solver}" never uses a torus')
    whole = None
    if should_stream(data, specification.solver):
        if (
            not Family.named(specification.family).gaussian
            or site
            or specification.weights is not None
        ):
            raise InputError(
                "A streamed raster has one site, a Gaussian response and no weights. Crop it and "
                "call .compute()."
            )
        whole = with_coordinates(data, specification.row, specification.col)
        data = central_block(whole)
    response = columns_used(f"0 + {parsed.response}", None)
    table, row, col = as_table(data, specification.row, specification.col, site, response)
    labels = [*label_columns(parsed, table.columns), *site]
    table = as_typed(table, [name for name in labels if name not in (row, col)])
    review(specification.formula, table)
    relationship = usable_relationships(relationship, parsed, table)

    def scan(design: Design) -> Raster | None:
        return None if whole is None else Raster.scan(whole, data, design, (row, col))

    specification = replace(specification, row=row, col=col)
    parts = lay_out(specification, table, spectrum, priors, relationship, scan, is_new=True)
    if left_out := constant_sites(parts.problem):
        kept = [v for name, v in split_sites(table, site).items() if name not in left_out]
        table = table.iloc[np.sort(np.concatenate(kept))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the first `lay_out` gave the same ones
            parts = lay_out(specification, table, spectrum, priors, relationship, scan)
    _require_distinct_terms(parts.problem)
    parts.problem.require_effect(priors)
    warn_of_likely_mistakes(parts.problem)
    warn_of_unequal_steps(parts.problem, table.attrs.get("coordinates", ()))
    return parts


def _require_distinct_terms(problem: Problem) -> None:
    """Refuse repeated labels, and a covariate called Intercept: coefficients are found by label."""
    terms = pd.Index(problem.design.terms)
    scales = problem.scales
    is_one = (scales.term_sds == 0) & np.isclose(scales.term_means, 1)
    confused = terms[terms.duplicated() | ((terms == INTERCEPT) & ~is_one)]
    if len(confused):
        raise InputError(
            f"The column {confused[0]!r} would be taken for another term of the formula. Rename it."
        )


def lay_out(
    specification: Specification,
    table: pd.DataFrame,
    spectrum: Spectrum | None,
    priors: Mapping[str, Any],
    relationship: Mapping[str, pd.DataFrame],
    scan: Callable[[Design], Raster | None],
    is_new: bool = False,
) -> ModelParts:
    """Build the problem from a table that is taken as it stands, with no screening.

    `build_problem` calls this after screening, and loading a saved fit calls it directly. `scan`
    gives the statistics of a streamed raster, or None for other data.
    """
    parsed = parse_formula(specification.formula)
    family = Family.named(specification.family)
    names = (str(specification.row), str(specification.col))
    site = site_columns(specification.site)
    design, sites = build_sites(
        parsed,
        table,
        names,
        site,
        family,
        specification.trials,
        relationship,
        specification.format_1,
        specification.weights,
        doubt_coordinates=is_new and specification.solver == "auto",
    )
    family = family.suited_to(np.concatenate([grid.response[grid.observed] for grid in sites]))
    raster = scan(design)
    scales = measure(design, sites, family) if raster is None else raster.scales(design.terms)
    rows, cols = np.max([site.shape for site in sites], axis=0).tolist()
    count = sum(int(grid.observed.sum()) for grid in sites)
    padding = None if specification.padding is None else as_pair(specification.padding, "padding")
    if spectrum is None:
        spectrum = default_spectrum((rows, cols), family.name, count)
    spectrum = with_scale(spectrum)
    if family.name == "student_t":
        spectrum = with_nugget(spectrum)
    problem = Problem(
        design=design,
        sites=sites,
        scales=scales,
        family=family,
        given_spectrum=spectrum,
        priors=dict(priors),
        site_columns=site,
        shared_spectrum=specification.shared_spectrum,
        padding=padding,
        raster=raster,
        relationship=relationship,
    )
    used = {
        *names,
        *site,
        specification.trials,
        specification.weights,
        *table.attrs.get("coordinates", ()),
    }
    used |= {
        *covariates(parsed, table.columns),
        *columns_used(f"0 + {parsed.response}", table.columns),
    }
    kept = [name for name in table.columns if name in used or plain(name) in MAP_NAMES]
    return ModelParts(replace(specification, padding=padding), table[kept], problem)
