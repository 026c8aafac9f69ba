"""From a table to a design matrix: fixed terms first, then a column for each group level."""

import contextlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from ..arrays import Array
from ..data.limits import require_memory
from ..errors import InputError
from .aliasing import Aliases, find_aliases
from .expressions import Expression, categorical_factors, materialise, plain_columns
from .formula import GroupTerm, ParsedFormula, columns_used, require_column, term_columns, terms_of
from .groups import Grouping, learn_groupings
from .labels import level_labels
from .quoting import restored
from .sizes import require_few_fixed_columns

INTERCEPT = "Intercept"  # Formulaic's label. In a new model no other term may have this name.


def covariates(parsed: ParsedFormula, columns: Collection[str]) -> list[str]:
    """Every column that the right-hand side reads."""
    slopes = [term.slope for term in parsed.groups if term.slope]
    names = [
        n for text in (parsed.fixed, *parsed.offsets, *slopes) for n in columns_used(text, columns)
    ]
    for term in parsed.groups:
        for factor in term.factors:
            require_column(factor, columns)
            names.append(factor)
    return list(dict.fromkeys(names))


def label_columns(parsed: ParsedFormula, columns: Collection[str]) -> list[str]:
    """The columns that serve only as labels: in `C(name)`, or as groups."""
    labels = [f for term in parsed.groups for f in term.factors]
    numbers = []
    slopes = [term.slope for term in parsed.groups if term.slope]
    for text in (parsed.fixed, parsed.response, *parsed.offsets, *slopes):
        for factor in (factor for term in terms_of(text) for factor in term.factors):
            if bare := re.fullmatch(r"C\(\s*(\w+)\s*(,\s*contr\.\w+)?\)", factor.expr):
                labels.append(restored(bare[1]))
            elif factor.eval_method.value == "lookup":
                numbers.append(restored(factor.expr))
            elif factor.eval_method.value == "python":
                numbers += columns_used(f"{{{factor.expr}}}", columns)
    return [name for name in labels if name not in numbers]


class FixedTerm(NamedTuple):
    """One fixed term of a formula, such as `gen:nitrogen`."""

    name: str
    columns: list[str]  # the columns of the table that the term reads
    positions: list[int]  # its places in `Design.formula_columns`


@dataclass(frozen=True)
class Design:
    """How any table becomes regressors, as learned from the records that were observed."""

    parsed: ParsedFormula
    spec: ModelSpec  # Formulaic's rule for making the fixed columns
    names: ModelSpec  # the same, learned on integers so that levels are named 1, 2 and not 1.0, 2.0
    inputs: list[str]  # the columns behind the fixed terms
    categories: dict[str, Any]  # the observed values of each column used as a factor
    indicators: list[ModelSpec]  # one for each factor that is an expression, to find its new levels
    groups: dict[GroupTerm, Grouping]
    expressions: dict[str, Expression]  # the slopes and the offsets
    response: Expression
    aliases: Aliases

    @classmethod
    def learn(
        cls,
        parsed: ParsedFormula,
        response: Expression,
        observed: pd.DataFrame,
        everything: pd.DataFrame,
        relationship: Mapping[str, pd.DataFrame],
    ) -> "Design":
        """Learn the factors' levels and the transforms from the `observed` records.

        The levels of group terms come from `everything`, which also holds the gaps. The effect of a
        level that was never observed is drawn from its prior.
        """
        inputs = columns_used(parsed.fixed, observed.columns)
        plain = plain_columns(observed[inputs], response.integers)
        require_few_fixed_columns(parsed.fixed, plain)
        matrix = materialise(terms_of(parsed.fixed), plain)
        names = spec = matrix.model_spec
        if "C(" in parsed.fixed:
            with contextlib.suppress(InputError):
                factors = [f for f in categorical_factors(spec) if f.startswith("C(")]
                labels = [n for f in factors for n in columns_used(f"{{{f}}}", None) if n in inputs]
                numbered = plain_columns(observed[list(dict.fromkeys(labels))], True)
                whole = materialise(terms_of(parsed.fixed), plain.assign(**numbered))
                names = whole.model_spec if whole.shape[1] == len(spec.column_names) else spec
        categories = dict[str, Any]()
        indicators = []
        for factor in categorical_factors(spec):
            text = restored(factor)
            bare = [n for n in inputs if text == n or text.startswith((f"C({n})", f"C({n},"))]
            categories |= {name: plain[name].unique() for name in bare}
            if not bare or "levels" in factor:
                indicators.append(materialise(terms_of(f"0 + {{{factor}}}"), plain).model_spec)
        groups = learn_groupings(parsed.groups, observed, everything, relationship)
        aliases = find_aliases(np.asarray(matrix, dtype=float), spec)
        design = cls(
            parsed, spec, names, inputs, categories, indicators, groups, {}, response, aliases
        )
        return design.with_expressions_from(observed)

    def with_expressions_from(self, table: pd.DataFrame) -> "Design":
        """A copy whose offsets and group slopes have learned their transforms from `table`."""
        texts = [*self.parsed.offsets, *(term.slope for term in self.levels if term.slope)]
        learned = {text: Expression.learn(text, table, self.response.integers) for text in texts}
        return replace(self, expressions=learned)

    @cached_property
    def formula_columns(self) -> list[str]:
        """The names of all fixed columns, including the aliased ones."""
        return [restored(str(name)).replace("`", "") for name in self.names.column_names]

    @cached_property
    def terms(self) -> list[str]:
        """The names of the fixed columns that are fitted."""
        return [self.formula_columns[position] for position in self.aliases.kept]

    @cached_property
    def fixed_terms(self) -> list[FixedTerm]:
        return [
            FixedTerm(restored(str(term)), term_columns(term, self.inputs), list(positions))
            for term, positions in self.spec.term_indices.items()
        ]

    @cached_property
    def levels(self) -> dict[GroupTerm, list[str]]:
        """The labels of each group term's columns."""
        return {term: grouping.columns for term, grouping in self.groups.items()}

    @property
    def factors(self) -> list[str]:
        """The columns that are factors or groups."""
        return list(
            dict.fromkeys([*self.categories, *(f for term in self.levels for f in term.factors)])
        )

    @property
    def effects(self) -> list[str]:
        """The names of the group terms' variables."""
        return [term.effect for term in self.levels]

    @property
    def width(self) -> int:
        """The number of regressors: the fitted fixed columns, and those of all group terms."""
        return len(self.terms) + sum(map(len, self.levels.values()))

    def fixed_matrix(self, table: pd.DataFrame) -> Array:
        """The fitted fixed columns (terms, records): `formula_matrix` without the aliased ones.

        A record whose mean is not estimable is NaN too.
        """
        matrix = self.formula_matrix(table)
        if not len(self.aliases.dropped):
            return matrix
        estimable = ~self.aliases.departure(matrix).any(axis=0)
        return np.where(estimable, matrix[self.aliases.kept], np.nan)

    def formula_matrix(self, table: pd.DataFrame) -> Array:
        """All fixed columns (columns, records), including the aliased ones.

        A record is NaN if one of its covariates is missing, or if its level was never observed.
        """
        used = table[self.inputs]
        known = used.notna().all(axis=1).to_numpy(copy=True)
        plain = plain_columns(used if known.all() else used[known], self.response.integers)
        for name, values in self.categories.items():
            seen = plain[name].isin(values).to_numpy()
            known[known] = seen
            plain = plain[seen]
            if plain[name].dtype.kind == "f":
                plain = plain.astype({name: values.dtype})
        for spec in self.indicators if known.any() else ():
            seen = np.asarray(materialise(spec, plain)).any(axis=1)
            known[known] = seen
            plain = plain[seen]
        matrix = np.full((len(self.formula_columns), len(table)), np.nan)
        if known.any() and self.formula_columns:
            matrix[:, known] = np.asarray(materialise(self.spec, plain), dtype=float).T
        return matrix

    def matrix(self, table: pd.DataFrame) -> Array:
        """All regressors (width, records). A group level that is new has no column."""
        require_memory(
            24 * self.width * len(table),
            f"A design of {self.width:,} columns on {len(table):,} cells",
            "Use fewer factor levels, or crop the grid.",
        )
        blocks = [self.fixed_matrix(table)]
        for term, levels in self.levels.items():
            labels = level_labels(term.factors, table)
            codes = pd.Index(levels).get_indexer(pd.Index(labels))
            blocks.append((np.arange(len(levels))[:, None] == codes) * self.loading(term, table))
        return np.concatenate(blocks)

    def loading(self, term: GroupTerm, table: pd.DataFrame) -> Array:
        """What multiplies each record's group effect; NaN where its group is unknown."""
        known = np.where(table[list(term.factors)].notna().all(axis=1), 1.0, np.nan)
        return known * self.expressions[term.slope](table) if term.slope else known

    def offset(self, table: pd.DataFrame) -> Array:
        return sum(
            (self.expressions[text](table) for text in self.parsed.offsets), np.zeros(len(table))
        )
