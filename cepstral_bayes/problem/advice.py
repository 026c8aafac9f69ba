"""What a trial's design says of its factors, and warnings of formulas that are rarely meant."""

import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..data.grid import Grid
from ..data.names import (
    names_blocks,
    names_layout,
    names_seasons,
    names_sites,
    names_treatments,
    names_varieties,
)
from ..errors import DataWarning, warn
from ..regression.formula import GroupTerm
from ..regression.labels import level_labels, some
from ..regression.quoting import restored
from ..spectra import Cepstral
from ..spectra.base import Component
from .ownership import Names, observed_cells, ownership_of
from .problem import Problem

# Sites' steps may differ by this ratio, as a degree of longitude does within a region.
_ALIKE_STEPS = 1.2


def is_white(component: Component) -> bool:
    """Whether a component is white noise: a nugget, or a cepstral field of order 0."""
    return component._white or (isinstance(component, Cepstral) and component.order == (0, 0))


def warn_if_disconnected(problem: Problem, factor: str, own: Names | None = None) -> None:
    """Warn if a factor's levels fall into sets that never meet in a level of another term."""
    if names_layout(factor) or factor in problem.site_columns:
        return
    design = problem.design
    cells = observed_cells(problem)
    # Random rows or blocks are meant to be compared through their prior, so they are not checked.
    # Random sites are seldom meant so, and are checked along with the fixed factors.
    sites = [n for n in design.factors if names_sites(n) or n in problem.site_columns]
    ownership = ownership_of(problem, factor, own)
    ignored = {factor, *ownership.own}
    for other in (
        name for name in dict.fromkeys([*design.categories, *sites]) if name not in ignored
    ):
        first, second = (pd.factorize(cells[name])[0] for name in (factor, other))
        second, size = second + first.max() + 1, first.max() + second.max() + 2
        links = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
        count, _ = connected_components(links, directed=False)
        laid_out = names_layout(other) or other in sites or other in ownership.decisions
        # A factor that merely groups the levels of the other, as a family does, is no fault. Nor
        # are sets that a column of the factor's own declares, as for a factorial with a control.
        declared = any(cells[name].nunique() == count for name in ignored - {factor})
        if count > 1 and (laid_out or not (declared or factor in ownership_of(problem, other).own)):
            warn(
                f"The design is disconnected: the levels of {factor} fall into {count} sets that "
                f"share no level of {other}. Differences between the sets are not estimable, or "
                "rest on priors and the field alone. Compare within a set, or add checks that "
                "link them.",
                DataWarning,
            )


def _warn_if_spelled_two_ways(factor: str, labels: pd.Series) -> None:
    spellings: dict[str, list[str]] = {}
    for label in map(str, labels.dropna().unique()):
        plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
        # In a short code, such as the genotype Aa, case is meant.
        spellings.setdefault(plain if len(plain) > 2 else label, []).append(repr(label))
    if alike := [" and ".join(variants) for variants in spellings.values() if len(variants) > 1]:
        warn(
            f"Some levels of {factor} differ only in case, spaces, a full stop or how a letter is "
            f"encoded, and are fitted apart: {some(alike)}. If they are one, spell them alike.",
            DataWarning,
        )


def _warn_of_labels_as_slopes(problem: Problem) -> None:
    """Warn of a numbered variety, block, treatment or site that is fitted as one slope."""
    design = problem.design
    cells = observed_cells(problem)
    bare = [restored(factor.expr) for term in design.spec.terms for factor in term.factors]
    for name in dict.fromkeys(bare):
        if name not in design.inputs or name in design.categories:
            continue
        of_sites = name in problem.site_columns or names_sites(name) or names_seasons(name)
        if not (of_sites or names_varieties(name) or names_blocks(name) or names_treatments(name)):
            continue
        # In year + (1|year) the slope is meant: it is a trend, and each year departs from it.
        if of_sites and GroupTerm((name,)) in design.groups:
            continue
        values = pd.to_numeric(cells[name])
        if values.nunique() > 2 and (values % 1 == 0).all():
            warn(
                f"{name!r} holds numbers, so it is fitted as one slope. If they are labels, "
                f"write C({name}) or (1|{name}). If a slope is meant, I({name}) says so.",
                DataWarning,
            )


def _warn_of_aliases(problem: Problem) -> None:
    design = problem.design
    if dropped := [design.formula_columns[position] for position in design.aliases.dropped]:
        warn(
            f"{len(dropped):,} of the fixed columns repeat others and are left out: "
            f"{some(dropped, 3)}. That is usual if one factor is nested in another, or a "
            "combination has no plot. Any mean or prediction that needs them is NaN.",
            DataWarning,
        )


def _warn_of_groups_that_are_fixed(problem: Problem) -> None:
    design = problem.design
    cells = observed_cells(problem)
    for term, group in design.groups.items():
        if term.slope or group.sites or not set(term.factors) <= set(design.categories):
            continue
        within = [t for t in design.fixed_terms if t.columns and {*t.columns} <= {*term.factors}]
        levels = len(set(level_labels(term.factors, cells)))
        if within and sum(len(fixed.positions) for fixed in within) >= levels - 1:
            warn(
                f"(1|{term.name}) is confounded with the fixed terms, which already give each of "
                f"its levels an effect, so the data say nothing of {group.sd_name}. Keep one of "
                "the two.",
                DataWarning,
            )


def _step(grid: Grid, axis: str, coordinates: Collection[str]) -> float | None:
    """The distance between neighbouring lines along an axis, or None if there is only one line.

    It is in the units of the file, even if the reader has numbered the `coordinates` anew.
    """
    own = (v for name, (along, v) in grid.others.items() if along == axis and name in coordinates)
    labels = next(own, grid.rows if axis == "row" else grid.cols)
    return float(np.ptp(labels)) / (len(labels) - 1) if len(labels) > 1 else None


def warn_of_unequal_steps(problem: Problem, coordinates: Collection[str]) -> None:
    """Warn if sites that share a spectrum have their rows or columns spaced differently.

    Each site's step is taken from its own records, and a spectrum measures distance in steps.
    """
    if problem.per_site:
        return
    for axis, lines in (("row", "rows"), ("col", "columns")):
        steps = {
            site.name: step
            for site in problem.sites
            if (step := _step(site.grid, axis, coordinates))
        }
        if steps and max(steps.values()) > _ALIKE_STEPS * min(steps.values()):
            fine, *_, coarse = sorted(steps, key=steps.__getitem__)
            warn(
                f"Neighbouring {lines} are {steps[fine]:g} apart at site {fine!r} and "
                f"{steps[coarse]:g} apart at {coarse!r}, but a shared spectrum gives them one "
                "correlation. If they are alike, number them alike. Otherwise add the missing "
                f"{lines} with no response, or pass shared_spectrum=False (--per-site).",
                DataWarning,
            )


class Inseparable(NamedTuple):
    """Two free sds, of which the likelihood knows only first^2 + second^2 / weight."""

    first: str
    second: str
    weight: float


def _common_weight(problem: Problem) -> float | None:
    """The weight of all plots that share a nugget, or None if their weights differ.

    If each site has its own spectrum, the weight is that of the first site.
    """
    by_site = [site.weights_or_ones[site.observed] for site in problem.sites]
    sets = by_site if problem.per_site else [np.concatenate(by_site)]
    return float(sets[0][0]) if all(np.ptp(weights) == 0 for weights in sets) else None


def inseparable_variances(problem: Problem) -> list[Inseparable]:
    """The pairs of free sds that the data cannot separate, because they group the plots alike.

    A term with a level for each plot is such a pair with the nugget, unless the weights are
    unequal: weights divide only the nugget's variance, so they tell the two apart.
    """
    cells = observed_cells(problem).reset_index(drop=True)
    parameters = problem.regression.group_parameters
    has_nugget = any(component._white for component in problem.spectrum._components)
    # A parameter and its weight for each way of grouping the plots, and each slope.
    partitions: dict[tuple[str | None, bytes], tuple[str, float]] = {}
    for name, (owner, _) in problem.spectrum._named().items():
        if name in problem.free_shapes and is_white(owner) and (owner,) in problem.spectrum._terms:
            weight = _common_weight(problem) if owner._white or not has_nugget else 1.0
            if weight is not None:
                partitions[None, np.arange(len(cells)).tobytes()] = name, weight
    pairs = []
    for term, group in problem.design.groups.items():
        name = group.sd_name
        if group.plain and parameters[name].free:
            key = term.slope, pd.factorize(level_labels(term.factors, cells))[0].tobytes()
            if key in partitions:
                pairs.append(Inseparable(name, *partitions[key]))
            partitions.setdefault(key, (name, 1.0))
    return pairs


def warn_of_likely_mistakes(problem: Problem) -> None:
    design = problem.design
    _warn_of_labels_as_slopes(problem)
    _warn_of_aliases(problem)
    _warn_of_groups_that_are_fixed(problem)
    for factor in design.factors:
        _warn_if_spelled_two_ways(factor, pd.concat([s.cells[factor] for s in problem.sites]))
    for factor in filter(names_varieties, design.factors):
        warn_if_disconnected(problem, factor)
