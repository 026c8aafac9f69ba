"""The conditions that a factor's adjusted means are for (Searle, Speed and Milliken 1980).

A *target* is one mean: a level of the factor, within a level of `by`. It holds some columns at its
own values. Every other fixed factor is spread evenly over its levels, within any that it is nested
in, and covariates over the plots. Tables here hold each value's code, not the value.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array
from ...problem.ownership import Ownership, constant_within, is_copy
from ...problem.problem import Problem
from ...regression.labels import level_labels

# Columns of our own, with names that no formula can hold.
SITE = "`site`"
CASE = "`case`"
WEIGHT = "`weight`"
_SHARE = "`share`"
_NEW = "`new`"  # begins the label of a level that no record has


class RecordWeights(NamedTuple):
    """Targets as weighted sums of records. Targets that agree in all that matters share a case."""

    records: pd.DataFrame  # with a CASE and a WEIGHT
    case_of_target: np.ndarray

    @property
    def cases(self) -> int:
        return int(self.case_of_target.max()) + 1


class ReferenceGrid:
    """The targets run through all `labels` for each of the `keys` in turn."""

    def __init__(self, problem: Problem, ownership: Ownership, by: str | None) -> None:
        self.problem = problem
        self.design = problem.design
        self.ownership = ownership
        self.factor = factor = ownership.factor
        cells, observed = self._cells()
        codes = {}
        self._values = {}
        for name, column in cells.items():
            codes[name], values = pd.factorize(column)
            self._values[name] = pd.Series(values)
        everywhere = pd.DataFrame(codes)
        self.plots = everywhere[observed]
        self.factor_columns = [factor, *(name for name in ownership.own if name != by)]
        # A level takes its own columns from a plot with a response, if it has one.
        known = pd.concat([self.plots, everywhere])[self.factor_columns]
        levels = known.mask(known < 0).groupby(factor).first().fillna(-1).reset_index().astype(int)
        labels = level_labels((factor,), self.decoded(levels))
        self.labels = pd.Index(labels, name=factor, dtype=object)
        for name in self.factor_columns[1:]:
            if name not in self.regressor_columns:
                levels[name] = self._with_new_levels(name, levels[name].to_numpy())
        self.by = by if by is None or by in cells else SITE
        self.keys, divisions = self._divisions()
        self.by_columns = list(divisions.columns)
        self.targets = divisions.merge(levels, how="cross")

    def _cells(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Every cell, then any level that only a relationship has; and which have a response."""
        sites = self.problem.sites
        design = self.design
        factor = self.factor
        cells = pd.concat(
            [site.cells.assign(**{SITE: i}) for i, site in enumerate(sites)], ignore_index=True
        )
        observed = np.concatenate([site.observed.ravel() for site in sites])
        for group in design.groups.values():
            if group.kinship and group.factors == (factor,) and factor not in design.inputs:
                labels = [*level_labels((factor,), cells), *group.levels]
                cells = cells.reindex(range(len(labels))).assign(**{factor: labels})
                return cells, np.pad(observed, (0, len(group.levels)))
        return cells, observed

    @cached_property
    def regressor_columns(self) -> list[str]:
        """The columns behind fixed terms, slopes and offsets. No prior stands in for these."""
        expressions = self.design.expressions.values()
        return [*self.design.inputs, *(name for each in expressions for name in each.inputs)]

    def _with_new_levels(self, name: str, codes: np.ndarray) -> np.ndarray:
        """The codes of a random factor, with a new level wherever the target's own is unknown.

        So an unsown line is from a new family. In a copy of the factor it keeps its own label,
        by which a second relationship may know it.
        """
        unknown = codes < 0
        labels = list(self.labels[unknown])
        if not labels:
            return codes
        if not is_copy(self.decoded(self.plots[[name, self.factor]]), name, self.factor):
            labels = [f"{_NEW} {label}" for label in labels]
        known = self._values[name]
        self._values[name] = pd.Series([*known, *labels], dtype=object)
        return np.where(unknown, len(known) + np.cumsum(unknown) - 1, codes)

    def _divisions(self) -> tuple[list[str | None], pd.DataFrame]:
        """The labels of `by`'s levels, and the columns that each holds."""
        if self.by is None:
            return [None], pd.DataFrame(index=[0])
        held = [c for c in constant_within(self.plots, self.by) if c not in self.factor_columns]
        first = self.plots.drop_duplicates(self.by).reset_index(drop=True)
        if self.by == SITE:
            return [self.problem.sites[i].name for i in first[SITE]], first[[SITE, *held]]
        labels = level_labels((self.by,), self.decoded(first))
        order = pd.DataFrame({"site": first[SITE], "label": labels}).sort_values(["site", "label"])
        return list(order["label"]), first.loc[order.index, [self.by, *held]]

    def decoded(self, table: pd.DataFrame) -> pd.DataFrame:
        """The values behind a table's codes."""
        columns = {
            name: values.reindex(table[name]).set_axis(table.index)
            for name, values in self._values.items()
            if name in table
        }
        return pd.DataFrame(columns, index=table.index)

    @cached_property
    def plot_counts(self) -> np.ndarray:
        """For each target."""
        columns = [self.factor] if self.by is None else [self.by, self.factor]
        counts = self.plots[columns].value_counts().rename(_SHARE).reset_index()
        return self.targets.merge(counts, "left", columns)[_SHARE].fillna(0).to_numpy(int)

    @cached_property
    def site_columns(self) -> list[str]:
        """The columns that tell sites apart, such as the year."""
        if len(self.problem.sites) == 1:
            return [SITE, *self.problem.site_columns]
        return [SITE, *constant_within(self.plots, SITE)]

    @cached_property
    def _choosing_sites(self) -> list[str]:
        """The held columns that confine a target to some of the sites.

        A treatment of whole sites does not: to it, the differences between its sites are error.
        """
        columns = [name for name in self.by_columns if name in self.site_columns]
        if self.factor in self.site_columns and SITE in constant_within(self.plots, self.factor):
            columns.append(self.factor)
        return columns

    @cached_property
    def site_weights(self) -> Array:
        """(targets, sites): the sites that each mean is for, equally."""
        spread = self._cases([*self._choosing_sites])
        records = self._over_sites(spread.records, [SITE])
        weights = np.zeros((spread.cases, len(self.problem.sites)))
        np.add.at(weights, (records[CASE], records[SITE]), records[WEIGHT])
        return weights[spread.case_of_target]

    def of_fixed_term(self, columns: Sequence[str]) -> RecordWeights:
        """The records that a term in these columns is averaged over."""
        needed = set(columns)
        for factor, parents in reversed(self._nesting.items()):
            if factor in needed:
                needed.update(parents)
        spread = self._cases([*needed, *self.by_columns])
        records = spread.records
        for factor, parents in self._nesting.items():
            if factor in needed:
                levels = self.plots[[*parents, factor]].drop_duplicates()
                records = _spread_over(records, levels, parents)
        return spread._replace(records=self._over_plots(records, columns))

    def of_group_term(self, factors: Sequence[str], covariates: Sequence[str]) -> RecordWeights:
        """As `of_fixed_term`: over the sites, then over the combinations that have plots."""
        spread = self._cases([*factors, *covariates, *self.by_columns, *self._choosing_sites])
        of_sites = [name for name in factors if name in self.site_columns]
        records = self._over_sites(spread.records, of_sites)
        if free := [name for name in factors if name not in records]:
            held_columns = (
                [] if self.is_correlated(factors) else [n for n in factors if n in records]
            )
            records = _spread_over(
                records, self.plots[[*held_columns, *free]].drop_duplicates(), held_columns
            )
        return spread._replace(records=self._over_plots(records, covariates))

    def is_correlated(self, factors: Sequence[str]) -> bool:
        """Whether these are a correlated term's, which has an effect for every combination."""
        groups = self.design.groups.values()
        return any(group.sites and group.term.factors == tuple(factors) for group in groups)

    def _cases(self, columns: Sequence[str]) -> RecordWeights:
        held = self.targets[[name for name in self.targets if name in columns]]
        held = held.assign(**{WEIGHT: 1.0})
        case_of_target = held.groupby(list(held), sort=False).ngroup().to_numpy()
        return RecordWeights(
            held.assign(**{CASE: case_of_target}).drop_duplicates(CASE), case_of_target
        )

    def _over_sites(self, records: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        if not (free := [name for name in columns if name not in records]):
            return records
        held_columns = self._choosing_sites
        return _spread_over(
            records, self.plots.drop_duplicates(SITE)[[*held_columns, *free]], held_columns
        )

    @cached_property
    def _places(self) -> set[str]:
        grid = self.problem.sites[0].grid
        return {"row", "col", SITE, *grid.names, *grid.coords}

    @cached_property
    def two_valued_covariates(self) -> list[str]:
        """Such as yes and no, or 0 and 1: these are factors in disguise."""
        covariates = dict.fromkeys(self.regressor_columns)
        return [
            name
            for name in covariates
            if name not in self._places and self.plots[name].nunique() == 2
        ]

    def _over_plots(self, records: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        """Spread the covariates over the plots, but one of two values evenly over those."""
        free = [name for name in columns if name not in records]
        for name in free:
            if name in self.two_valued_covariates:
                records = _spread_over(records, self.plots[[name]].drop_duplicates(), [])
        if not (free := [name for name in free if name not in records]):
            return records
        # Sites differ in size, so a trend is averaged over a record's own sites.
        held_columns = [
            name for name in self.site_columns if name in records and self._places & set(free)
        ]
        return _spread_over(records, self.plots[[*held_columns, *free]], held_columns)

    @cached_property
    def _nesting(self) -> dict[str, list[str]]:
        """The fixed factors that are not held, each after those that it is nested in."""
        parents = {name: self._parents(name) for name in self.design.categories}
        settled = list(self.targets)
        waiting = [name for name in parents if name not in settled]
        nesting = {}
        while waiting:
            ready = [name for name in waiting if set(parents[name]) <= set(settled)]
            factor = (ready or waiting)[0]  # two names for one factor wait on each other
            nesting[factor] = [name for name in parents[factor] if name in settled]
            settled.append(factor)
            waiting.remove(factor)
        return nesting

    def _parents(self, factor: str) -> list[str]:
        """The fixed factors that it is nested in: by its labels, or by the formula, as in a/b."""
        terms = [set(term.columns) for term in self.design.fixed_terms]

        def only_beside(inner: str, outer: str) -> bool:
            return all(outer in term for term in terms if inner in term)

        by_labels = constant_within(self.plots[list(self.design.categories)], factor)
        parents = []
        for other in self.design.categories:
            outer = other in self.site_columns and factor not in self.site_columns
            by_formula = only_beside(factor, other) and (outer or not only_beside(other, factor))
            if other != factor and (other in by_labels or by_formula):
                parents.append(other)
        return parents


def _spread_over(
    records: pd.DataFrame, options: pd.DataFrame, held_columns: list[str]
) -> pd.DataFrame:
    """Share each record's weight among the `options` that agree with it in the `held_columns`.

    A record that agrees with none is shared among all. The design then decides if it is estimable.
    """
    counts = options.value_counts(sort=False).rename(_SHARE).reset_index()
    anywhere = counts.drop(columns=held_columns)
    if held_columns:
        records = records.reset_index(drop=True)
        matched = pd.MultiIndex.from_frame(records[held_columns]).isin(
            pd.MultiIndex.from_frame(counts[held_columns])
        )
        within = counts.assign(**{_SHARE: counts[_SHARE] / _totals(counts, held_columns)})
        parts = [records.merge(within, on=held_columns)]
        records = records[~matched]
    else:
        parts = []
    parts.append(records.merge(anywhere.assign(**{_SHARE: counts[_SHARE] / len(options)}), "cross"))
    spread = pd.concat(parts, ignore_index=True)
    spread[WEIGHT] *= spread.pop(_SHARE)
    return spread


def _totals(counts: pd.DataFrame, held_columns: list[str]) -> pd.Series:
    return counts.groupby(held_columns)[_SHARE].transform("sum")
