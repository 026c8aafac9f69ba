"""A fit's tables of varieties and other treatments, for the page and for files."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..classical import Fit
from ..classical.fit import estimated_heritability_at_new_sites
from ..data.names import names_layout, names_varieties
from ..errors import DataWarning, InputError, warn
from ..model import FieldModel, problem_of
from ..model.field_model import mean_heritability_at_new_sites
from ..posterior.trials.field_average import has_field
from ..problem.ownership import constant_within, observed_cells, ownership_of
from ..problem.problem import Problem
from ..regression.labels import levels_in, some

NOT_ESTIMABLE = "not estimable"
_HERITABILITY_DRAWS = 200


class Tabulation(NamedTuple):
    """Names a table of means: its factor, and the column of sites that splits it, if any."""

    factor: str
    by: str | None = None


def sed_text(sed: float) -> str:
    return NOT_ESTIMABLE if np.isnan(sed) else f"{sed:.4g}"


def noted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of means, with a note on each level that has no plots or no mean."""
    unsown = table["plots"] == 0
    unknown = table["mean"].isna()
    notes = ["no data", "no data: predicted", NOT_ESTIMABLE]
    return table.assign(note=np.select([unsown & unknown, unsown, unknown], notes, ""))


def tabulated(problem: Problem) -> list[Tabulation]:
    """List the tables of means: one for each treatment, and one by site if its effects differ."""
    design = problem.design
    tables = list[Tabulation]()
    fixed_terms = [set(term.columns) for term in design.fixed_terms]
    for factor in design.factors:
        groups = [group for group in design.groups.values() if factor in group.term.factors]
        sites = [group.term.factors[0] for group in groups if group.sites]
        places = (*problem.site_columns, *sites, *problem.sites[0].grid.names)
        if names_layout(factor) or factor in places:
            continue
        # For a fixed factor every random term is error, so it is the same at each site.
        terms = list(fixed_terms)
        if factor not in design.categories:
            terms += [set(group.term.factors) for group in groups]
        candidates = dict.fromkeys([*sites, *problem.site_columns])
        tables.append(Tabulation(factor))
        tables += [
            Tabulation(factor, by)
            for by in candidates
            if any({by, factor} <= term for term in terms)
        ]
    return tables


def factors_with(problem: Problem, checks: Sequence[str] | None) -> list[str]:
    """The treatments that have all the `checks` among their levels. It refuses if none has."""
    if not checks:
        return []
    cells = pd.concat([site.cells for site in problem.sites])
    factors = dict(tabulated(problem))
    if not (
        matching := [name for name in factors if set(checks) <= set(levels_in((name,), cells))]
    ):
        raise InputError(
            f"No one factor of {list(factors)} has the checks {some(checks)}. Mend their names."
        )
    return matching


def factors_owning(problem: Problem, own: Sequence[str] | None) -> list[str]:
    """The treatments that `own` is for: those within whose levels all its columns are constant."""
    if own is None:
        return []
    factors = list(dict(tabulated(problem)))
    if not factors:
        raise InputError(
            "--own is for the means of varieties or treatments, and the formula has none. Add a "
            "term such as (1|gen), or leave it out."
        )
    cells = observed_cells(problem)
    matching = [name for name in factors if set(own) <= set(constant_within(cells, name))]
    # This refuses, and names the cause, unless the columns are fit to be that factor's own.
    ownership_of(problem, max(matching or factors, key=lambda name: cells[name].nunique()), own)
    return matching


def columns_text(table: pd.DataFrame, problem: Problem) -> str:
    """What a table of means is adjusted for, and what stays each level's own, in sentences."""
    reasons = table.attrs["reasons"]

    def explained(names: list[str]) -> list[str]:
        return [f"{name} ({reasons[name]})" if name in reasons else name for name in names]

    adjusted = explained(table.attrs["adjusted_for"])
    if has_field(problem):
        adjusted.append("the spatial field")
    own = explained(table.attrs["own"])
    sentences = [
        f"Adjusted for: {'; '.join(adjusted) or 'nothing'}.",
        f"Kept as each level's own: {'; '.join(own) or 'no other column'}.",
    ]
    if two_valued := table.attrs["two_valued"]:
        sentences.append(f"The means are midway between the two values of {some(two_valued)}.")
    if reasons:
        sentences.append("To choose otherwise, name the columns to keep with --own.")
    return " ".join(sentences)


class Varieties:
    """The adjusted means and the heritabilities of a fit's treatments."""

    def __init__(
        self,
        model: FieldModel,
        idata: xr.DataTree,
        estimate: Fit | None,
        checks: Sequence[str] | None,
        best: str,
        own: Sequence[str] | None = None,
    ) -> None:
        """A point `estimate`, if given, is used in place of `idata`.

        Differences are from the check varieties that `checks` names.
        """
        self.model = model
        self.idata = idata
        self.estimate = estimate
        self._checks = checks
        self.problem = problem_of(model)
        self.best = best
        self._own = dict.fromkeys(factors_owning(self.problem, own), own)

    @cached_property
    def means(self) -> dict[Tabulation, pd.DataFrame]:
        """The table of each treatment, and within the sites if its effects differ between them."""
        keys = sorted(tabulated(self.problem), key=lambda key: not names_varieties(key.factor))
        return {key: self.table(*key) for key in keys}

    def _measured_checks(self, factor: str) -> Sequence[str] | None:
        """The check varieties for this factor's differences, or None to use the mean of all.

        A trait that was measured on no check still gets its table, with a warning.
        """
        if not self._checks or factor not in factors_with(self.problem, self._checks):
            return None
        measured = levels_in((factor,), observed_cells(self.problem))
        if factor in self.problem.design.categories and not set(self._checks) & set(measured):
            warn(
                f"No check ({some(self._checks)}) has a {self.problem.response_name}, so its "
                f"differences are from the mean of all levels of {factor}.",
                DataWarning,
            )
            return None
        return self._checks

    def table(self, factor: str, by: str | None = None) -> pd.DataFrame:
        checks = self._measured_checks(factor)
        options: dict[str, Any] = {"by": by, "checks": checks, "best": self.best}
        options["own"] = self._own.get(factor)
        if self.estimate:
            return noted(self.estimate.adjusted_means(factor, **options))
        return noted(self.model.adjusted_means(self.idata, factor, **options))

    @cached_property
    def heritabilities(self) -> dict[str, dict[str, float]]:
        rows: dict[str, dict[str, float]] = {}
        for factor, by in self.means:
            with suppress(InputError):  # the factor is fixed
                for key, row in self._heritability(factor, by).iterrows():
                    rows[f"{factor} at {key}" if by else factor] = dict(row)
        return rows

    @cached_property
    def heritability_text(self) -> str:
        """Sentences that say which differences between levels the heritabilities describe."""
        sentences = ["Each is of the means in its table, with the same columns kept as their own."]
        for (factor, by), table in self.means.items():
            fixed = [name for name in table.attrs["own"] if name in self.problem.design.inputs]
            if fixed and by is None and factor in self.heritabilities:
                sentences.append(
                    f"For {factor}, differences that rest on the fixed {some(fixed)} are left out."
                )
        for factor in dict.fromkeys(factor for factor, by in self.means if by):
            with suppress(InputError):  # the factor is fixed, or has no main effect
                sentences.append(
                    f"That of {factor} is for this trial's sites. For new sites, where the "
                    f"interaction with them is an error, it is {self._at_new_sites(factor):.3f}."
                )
        return " ".join(sentences)

    def _at_new_sites(self, factor: str) -> float:
        own = self._own.get(factor)
        if self.estimate:
            return estimated_heritability_at_new_sites(self.estimate, factor, own)
        return mean_heritability_at_new_sites(
            self.model, self.idata, factor, own, _HERITABILITY_DRAWS
        )

    def _heritability(self, factor: str, by: str | None) -> pd.DataFrame:
        """The heritability, with a row for each level of `by`, or a single row without `by`."""
        own = self._own.get(factor)
        if self.estimate:
            values = self.estimate.heritability(factor, by=by, own=own)
            return pd.DataFrame({"mean": pd.Series(values)})
        draws = self.model.heritability(
            self.idata, factor, by=by, own=own, max_draws=_HERITABILITY_DRAWS
        )
        by_draw = pd.DataFrame(
            draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1),
            columns=draws[by].values if by else None,
        )
        lower = by_draw.quantile(0.025)
        upper = by_draw.quantile(0.975)
        return pd.DataFrame({"mean": by_draw.mean(), "lower": lower, "upper": upper})
