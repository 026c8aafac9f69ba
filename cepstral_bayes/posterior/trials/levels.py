"""What an adjusted mean is, as a sum of a model's coefficients. REML and posteriors both use it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...arrays import Array
from ...errors import DataWarning, InputError, warn, warn_of_no_effect
from ...problem.advice import warn_if_disconnected
from ...problem.ownership import Names, constant_within, ownership_of
from ...problem.problem import Problem
from ...regression.design import Design
from ...regression.groups import Grouping
from ...regression.labels import level_labels, some
from .reference_grid import CASE, SITE, WEIGHT, RecordWeights, ReferenceGrid

_VALUES_AT_ONCE = 10_000_000
_RARE = 0.1  # the share of the plots below which one of a covariate's two values is doubted


@dataclass(frozen=True)
class Levels:
    """A factor's adjusted means, over the whole trial or within one level of another factor."""

    labels: pd.Index
    plots: np.ndarray  # with a response
    offsets: Array
    weights: Array  # (level, column of the design); NaN for a level that the model does not know
    departures: Array  # (level, aliased column): all zero where the mean is estimable
    # For each group term, (level, site of a correlated term, combination that was never sown).
    unsown: list[Array]
    sites: Array  # (level, site): the weight of the field's average there

    @cached_property
    def known(self) -> np.ndarray:
        return np.isfinite(self.weights).all(axis=1) & np.isfinite(self.offsets)

    @cached_property
    def estimable(self) -> np.ndarray:
        return self.known & ~self.departures.any(axis=1)

    @cached_property
    def classes(self) -> np.ndarray:
        """Two levels' difference is estimable if they share a class. 0 is the estimable means'."""
        classes = np.where(self.estimable, 0, -1)
        for level in np.flatnonzero(self.known):
            if classes[level] < 0:
                departure = self.departures[level]
                alike = np.isclose(self.departures, departure, rtol=1e-6, atol=0).all(axis=1)
                classes[alike & self.known] = classes.max(initial=0) + 1
        return classes


class GroupWeights(NamedTuple):
    sown: Array  # (target, column of the group term)
    unsown: Array  # as in `Levels`


def reference_grid(
    problem: Problem, factor: str, by: str | None, own: Names | None
) -> ReferenceGrid:
    design = problem.design
    if factor not in design.factors:
        raise InputError(
            f"{factor!r} is not a factor of this model, which has {design.factors or 'none'}. "
            f"Write a numeric column as C({factor}) or (1|{factor}) to make it one."
        )
    known = list(dict.fromkeys([*design.factors, *problem.site_columns]))
    allowed = [None, *known]
    if problem.site_columns:
        allowed.append("site")
    if by == factor or by not in allowed:
        raise InputError(
            f"by must be another of the model's factors or sites, {known}; got {by!r}."
        )
    ownership = ownership_of(problem, factor, own)
    ownership.warn_of_doubts()
    warn_if_disconnected(problem, factor, own)
    grid = ReferenceGrid(problem, ownership, by)
    _warn_of_rare_values(grid)
    if own is not None:
        for name, reason in _uncounted_columns(grid).items():
            warn_of_no_effect(f"{name!r} in own= (--own)", reason)
    return grid


def _averaged_evenly(grid: ReferenceGrid) -> list[str]:
    """The covariates of two values, where the formula does not say that they are factors."""
    return [
        name
        for name in grid.two_valued_covariates
        if name not in grid.targets and name not in grid.design.categories
    ]


def _warn_of_rare_values(grid: ReferenceGrid) -> None:
    """Midway between a usual value and a rare one, a mean is far from what the plots gave."""
    for name in _averaged_evenly(grid):
        values = grid.decoded(grid.plots[[name]])[name]
        counts = values.value_counts()
        if values.dtype.kind in "fiu" and counts.min() < _RARE * len(values):
            midway = float(np.mean(counts.index))
            average = float(values.mean())
            warn(
                f"{name!r} has two values, so the means are midway between them, at {midway:g}, "
                f"although only {counts.min():,} of {len(values):,} plots have "
                f"{counts.idxmin():g}. For means at the plots' average of {average:.4g}, add "
                f"{average - midway:.4g} times its slope. If midway is meant, C({name}) says so.",
                DataWarning,
            )


def levels_of(grid: ReferenceGrid) -> dict[str | None, Levels]:
    """For each level of `by`, or under None for the whole trial."""
    aliases = grid.design.aliases
    fixed = _fixed_weights(grid)
    offsets = _offsets(grid)
    counted = _counted_groups(grid)
    groups = [
        group_weights(grid, group) if group in counted else _no_weights(grid, group)
        for group in grid.problem.regression.groups
    ]
    weights = np.hstack([fixed[:, aliases.kept], *(group.sown for group in groups)])
    departures = aliases.departure(np.nan_to_num(fixed).T).T
    levels = {}
    for key, targets in divided(grid):
        unsown = [group.unsown[targets] for group in groups]
        levels[key] = Levels(
            labels=grid.labels,
            plots=grid.plot_counts[targets],
            offsets=offsets[targets],
            weights=weights[targets],
            departures=departures[targets],
            unsown=[part[..., part.any(axis=(0, 1))] for part in unsown],
            sites=grid.site_weights[targets],
        )
    return levels


def treatment_of_columns(grid: ReferenceGrid) -> dict[str, list[str] | dict[str, str]]:
    """What the means are adjusted for and what stays each level's own, as a table's `attrs`."""
    ownership = grid.ownership
    held = [name for name in grid.by_columns if name in ownership.adjusted_for]
    uncounted = _uncounted_columns(grid)
    return {
        "adjusted_for": [
            name for name in [*ownership.adjusted_for, *uncounted] if name not in held
        ],
        "own": [name for name in grid.factor_columns[1:] if name not in uncounted],
        "two_valued": _averaged_evenly(grid),
        "reasons": {
            name: reason
            for name, reason in (ownership.reasons | uncounted).items()
            if name not in grid.by_columns
        },
    }


def warn_if_not_predicted(grid: ReferenceGrid, levels: Levels) -> None:
    """A random level without plots has a mean, unless that needs a fixed effect of its own."""
    columns = [name for name in grid.factor_columns[1:] if name in grid.regressor_columns]
    lacking = levels.labels[~levels.known]
    if len(lacking) and columns and grid.factor not in grid.design.categories:
        warn(
            f"{some(lacking)} of {grid.factor} cannot be predicted. A mean includes the level's "
            f"own {some(columns)}, and theirs is unknown or has no plot with a response. Make that "
            "a random term, or leave it out of own= (--own) to predict them at its average.",
            DataWarning,
        )


def divided(grid: ReferenceGrid) -> Iterator[tuple[str | None, slice]]:
    """Each level of `by`, and its targets."""
    count = len(grid.labels)
    for position, key in enumerate(grid.keys):
        yield key, slice(position * count, (position + 1) * count)


def _counted_groups(grid: ReferenceGrid) -> list[Grouping]:
    """The group terms that are part of a mean. The rest are its error, as all are if it is fixed.

    A random factor's are its own effects, and its interactions with `by` and with the sites.
    """
    design = grid.design
    counted = []
    averaged = {*grid.targets, *grid.site_columns}
    for name, columns in ((grid.factor, grid.factor_columns), (grid.by, grid.by_columns)):
        if name is None or name in design.categories:
            continue
        groups = [g for g in design.groups.values() if set(g.term.factors) & set(columns)]
        counted += [g for g in groups if set(g.factors) <= averaged | _nesting_own(grid, g)]
        if name == grid.factor and not any(name in group.term.factors for group in counted):
            # As for block in (1|rep:block): these are all the effects that it has.
            counted += [group for group in groups if name in group.term.factors]
    return counted


def _nesting_own(grid: ReferenceGrid, group: Grouping) -> set[str]:
    """The factors of a term that an own column of it is nested in.

    If each family lies in one nursery, the effects of nursery:family are just the families'.
    """
    plots = grid.plots[list(group.factors)]
    own = [name for name in group.factors if name in grid.factor_columns[1:]]
    return {outer for name in own for outer in constant_within(plots, name)}


def _uncounted_columns(grid: ReferenceGrid) -> dict[str, str]:
    """The own columns of a random factor that no term of its means holds, each with the reason."""
    if grid.factor in grid.design.categories:
        return {}
    in_means = {name for group in _counted_groups(grid) for name in group.term.factors}
    uncounted = {}
    for name in grid.factor_columns[1:]:
        if name not in in_means and name not in grid.regressor_columns:
            terms = [term.name for term in grid.design.groups if name in term.factors]
            uncounted[name] = f"its only effects are those of {some(terms)}, which count as error"
    return uncounted


def _fixed_weights(grid: ReferenceGrid) -> Array:
    """(target, column of the formula), with the aliased ones."""
    design = grid.design
    weights = np.zeros((len(grid.targets), len(design.spec.column_names)))
    # A term's columns depend on its own variables alone, so any plot can supply the rest.
    first_plot = grid.plots[design.inputs].iloc[0].to_dict()
    for term in design.fixed_terms:

        def columns(records: pd.DataFrame, term: Any = term) -> Array:
            others = {name: code for name, code in first_plot.items() if name not in term.columns}
            return design.formula_matrix(grid.decoded(records.assign(**others)))[term.positions]

        spread = grid.of_fixed_term(term.columns)
        weights[:, term.positions] = _summed(spread, columns, weights.shape[1])
    return weights


def _summed(spread: RecordWeights, values: Callable[[pd.DataFrame], Array], width: int) -> Array:
    """(target, value), from a function of records that holds `width` numbers for each."""
    total: Any = 0.0
    step = max(_VALUES_AT_ONCE // max(width, 1), 1)
    for start in range(0, len(spread.records), step):
        records = spread.records.iloc[start : start + step]
        places = records[CASE], np.arange(len(records))
        shares = sparse.csr_array((records[WEIGHT], places), shape=(spread.cases, len(records)))
        total = total + shares @ values(records).T
    return total[spread.case_of_target]


def _expression_inputs(grid: ReferenceGrid, texts: list[str]) -> list[str]:
    inputs = [name for text in texts for name in grid.design.expressions[text].inputs]
    if inputs and any(site.design is not grid.design for site in grid.problem.sites):
        inputs.append(SITE)  # a fit saved in format 1 has each site's own transforms
    return list(dict.fromkeys(inputs))


def _by_design(
    grid: ReferenceGrid, records: pd.DataFrame, value: Callable[[Design, pd.DataFrame], Array]
) -> Array:
    table = grid.decoded(records)
    if SITE not in records:
        return value(grid.design, table)
    values = np.zeros(len(records))
    for position in records[SITE].unique():
        here = (records[SITE] == position).to_numpy()
        values[here] = value(grid.problem.sites[position].design, table[here])
    return values


def _offsets(grid: ReferenceGrid) -> Array:
    """A count's mean is a rate, for one unit of its offset."""
    texts = list(grid.design.parsed.offsets)
    if not (texts and grid.problem.family.link == "identity"):
        return np.zeros(len(grid.targets))
    spread = grid.of_fixed_term(_expression_inputs(grid, texts))
    return _summed(spread, lambda records: _by_design(grid, records, Design.offset)[None], 1)[:, 0]


def _no_weights(grid: ReferenceGrid, group: Grouping) -> GroupWeights:
    count = len(grid.targets)
    return GroupWeights(np.zeros((count, len(group.columns))), np.zeros((count, group.shape[0], 0)))


def group_weights(grid: ReferenceGrid, group: Grouping) -> GroupWeights:
    term = group.term
    slopes = [group.term.slope] if group.term.slope else []
    spread = grid.of_group_term(term.factors, _expression_inputs(grid, slopes))
    records = spread.records
    table = grid.decoded(spread.records)
    loadings = _by_design(grid, records, lambda design, some: design.loading(term, some))
    labels = level_labels(group.factors, table)
    names = pd.Index(list(dict.fromkeys([*group.levels, *labels.dropna()])))
    sites = np.zeros(len(records), int)
    if group.sites:
        sites = pd.Index(group.sites).get_indexer(pd.Index(level_labels(term.factors[:1], table)))
    weights = np.zeros((spread.cases, group.shape[0], len(names)))
    # A record of unknown level has a loading of NaN, which marks its target in the first column.
    places = records[CASE], sites, np.maximum(names.get_indexer(pd.Index(labels)), 0)
    np.add.at(weights, places, records[WEIGHT].to_numpy() * loadings)
    sown, unsown = np.split(weights[spread.case_of_target], [len(group.levels)], axis=2)
    if group.kinship:
        unsown = unsown * group.kinship.typical
    return GroupWeights(sown.reshape(len(sown), -1), unsown)
