"""What a trial's design says of its factors, and warnings of formulas that rarely are meant."""

import unicodedata

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..data.names import (
    names_blocks,
    names_layout,
    names_seasons,
    names_sites,
    names_treatments,
    names_varieties,
)
from ..errors import DataWarning, warn
from ..regression.design import covariates
from ..regression.formula import GroupTerm
from ..regression.labels import level_labels, some
from ..spectra import Cepstral
from ..spectra.base import Component
from .problem import Problem


def _observed_cells(problem: Problem) -> pd.DataFrame:
    return pd.concat([site.cells[site.observed.ravel()] for site in problem.sites])


def is_white(component: Component) -> bool:
    return component._white or (isinstance(component, Cepstral) and component.order == (0, 0))


def constant_within(table: pd.DataFrame, factor: str) -> list[str]:
    """The other columns that have one value in each of a factor's levels."""
    counts = table.groupby(factor, observed=True).nunique().max()
    return [str(name) for name, count in counts.items() if count <= 1]


def columns_belonging_to(problem: Problem, factor: str) -> list[str]:
    """The columns that are constant within each of a factor's levels, and so belong to it.

    Where a plot lies never belongs to a variety. And if no level is sown twice, anything is
    constant within each: then only other factors count.
    """
    design, cells = problem.design, _observed_cells(problem)
    placing = {"row", "col", *problem.sites[0].grid.coords}
    groups = cells.groupby(factor, observed=True)
    replicated = groups.size().max() > 1

    def laid_out(name: str) -> bool:
        return names_layout(name) or name in problem.site_columns

    def belongs(name: str) -> bool:
        if name in (factor, *placing) or (laid_out(name) and not laid_out(factor)):
            return False
        return (replicated or name in design.factors) and groups[name].nunique().max() <= 1

    return list(filter(belongs, covariates(design.parsed, cells.columns)))


def warn_if_disconnected(problem: Problem, factor: str) -> None:
    """Warn if a factor's levels fall into sets that never meet in a level of another term."""
    if names_layout(factor) or factor in problem.site_columns:
        return
    design, cells = problem.design, _observed_cells(problem)
    # Random rows or blocks are meant to be compared through their prior; random sites seldom are.
    sites = [n for n in design.factors if names_sites(n) or n in problem.site_columns]
    ignored = {factor, *columns_belonging_to(problem, factor)}
    for other in (
        name for name in dict.fromkeys([*design.categories, *sites]) if name not in ignored
    ):
        first, second = (pd.factorize(cells[name])[0] for name in (factor, other))
        second, size = second + first.max() + 1, first.max() + second.max() + 2
        links = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
        count, _ = connected_components(links, directed=False)
        laid_out = names_layout(other) or other in sites
        # A factor that merely groups the levels of the other, as a family does, is no fault. Nor
        # are sets that a column of the factor's own declares, as for a factorial with a control.
        declared = any(cells[name].nunique() == count for name in ignored - {factor})
        if count > 1 and (
            laid_out or not (declared or factor in columns_belonging_to(problem, other))
        ):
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
    design, cells = problem.design, _observed_cells(problem)
    bare = [factor.expr for term in design.spec.terms for factor in term.factors]
    for name in dict.fromkeys(bare):
        if name not in design.inputs or name in design.categories:
            continue
        of_sites = name in problem.site_columns or names_sites(name) or names_seasons(name)
        if not (of_sites or names_varieties(name) or names_blocks(name) or names_treatments(name)):
            continue
        # A trend over years, with each year's departure from it, is meant.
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


def inseparable_variances(problem: Problem) -> list[tuple[str, str]]:
    """Each pair of free parameters whose variances the likelihood knows only the sum of."""
    cells, parameters = _observed_cells(problem).reset_index(), problem.regression.group_parameters
    # A parameter for each way of grouping the plots, with the slope that its effects multiply.
    partitions: dict[tuple[str | None, bytes], str] = {}
    for name, (owner, _) in problem.spectrum._named().items():
        if name in problem.free_shapes and is_white(owner) and (owner,) in problem.spectrum._terms:
            partitions[None, np.arange(len(cells)).tobytes()] = name
    pairs = []
    for term, group in problem.design.groups.items():
        name = group.sd_name
        if group.plain and parameters[name].free:
            key = term.slope, pd.factorize(level_labels(term.factors, cells))[0].tobytes()
            if key in partitions:
                pairs.append((name, partitions[key]))
            partitions.setdefault(key, name)
    return pairs


def warn_of_likely_mistakes(problem: Problem) -> None:
    design = problem.design
    _warn_of_labels_as_slopes(problem)
    _warn_of_aliases(problem)
    for factor in design.factors:
        _warn_if_spelled_two_ways(factor, pd.concat([s.cells[factor] for s in problem.sites]))
    for factor in filter(names_varieties, design.factors):
        warn_if_disconnected(problem, factor)
