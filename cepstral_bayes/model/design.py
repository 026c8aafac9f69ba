"""From a table to a design matrix: fixed terms first, then a column for each group level."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError

from ..data.limits import MAX_LEVELS, require_memory
from ..errors import InputError
from ..solvers.algebra import Array
from .formula import FUNCTIONS, GroupTerm, ParsedFormula, columns_used, require_column


def some(labels: Any, most: int = 5) -> str:
    """The first few of many labels, for a message."""
    shown = [str(label) for label in list(labels[:most])]
    return ", ".join(shown) + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def _materialise(what: Any, table: pd.DataFrame) -> Any:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", DataMismatchWarning)
            return what.get_model_matrix(
                table, context=FUNCTIONS, na_action="ignore", output="numpy"
            )
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"Cannot evaluate the formula on these data: {error}") from None


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    """Complete records, in dtypes that Formulaic reads as we mean them."""
    columns = {}
    for name, values in table.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            columns[name] = values.cat.remove_unused_categories()
        elif pd.api.types.is_numeric_dtype(values):
            columns[name] = values.astype(float if values.dtype.kind in "fb" else "int64")
        elif pd.api.types.infer_dtype(values) in (
            "integer",
            "floating",
            "mixed-integer-float",
            "boolean",
        ):
            columns[name] = values.astype(float)
        else:
            columns[name] = values.astype(str).astype(object)
    return pd.DataFrame(columns, index=table.index)


def evaluate(expression: str, table: pd.DataFrame) -> Array:
    """One numeric expression of the columns; NaN where any of them is missing."""
    used = table[columns_used(f"0 + {expression}", table.columns)]
    complete = used.notna().all(axis=1).to_numpy()
    matrix = _materialise(Formula(f"0 + {expression}"), _plain(used[complete]))
    if matrix.shape[1] != 1 or any(
        kind.value == "categorical" for kind, _ in matrix.model_spec.encoder_state.values()
    ):
        raise InputError(f"{expression} must be one numeric column or expression.")
    values = np.full(len(table), np.nan)
    values[complete] = np.asarray(matrix, dtype=float)[:, 0]
    return values


def level_labels(term: GroupTerm, table: pd.DataFrame) -> pd.Series:
    """Each record's level of a group term as text, or NaN."""
    used = table[list(term.factors)]
    complete = used[used.notna().all(axis=1)]
    parts = [
        # Gaps turn a column of integers into floats; the levels are still 1, 2, 3.
        values.map(lambda v: f"{v:.15g}" if isinstance(v, float) else str(v)).astype(str)
        for _, values in complete.items()
    ]
    return (
        parts[0].str.cat(parts[1:], sep=":").reindex(table.index)
        if parts[1:]
        else parts[0].reindex(table.index)
    )


def covariates(parsed: ParsedFormula, columns: Any) -> list[str]:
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


@dataclass(frozen=True)
class Design:
    """How any table becomes regressors, as learned from the records that were observed."""

    parsed: ParsedFormula
    spec: Any
    inputs: list[str]  # the columns behind the fixed terms
    categories: dict[str, Any]  # the observed values of each column used as a factor
    levels: dict[GroupTerm, list[str]]

    @classmethod
    def learn(
        cls, parsed: ParsedFormula, observed: pd.DataFrame, everything: pd.DataFrame
    ) -> "Design":
        """Group levels come from `everything`: one never observed is drawn from its prior."""
        inputs = columns_used(parsed.fixed, observed.columns)
        plain = _plain(observed[inputs])
        for name in inputs:
            if not pd.api.types.is_numeric_dtype(plain[name]) or f"C({name}" in parsed.fixed:
                _require_few_levels(name, plain[name])
        spec = _materialise(Formula(parsed.fixed), plain).model_spec
        categories = {
            name: plain[name].unique()
            for factor, (kind, _) in spec.encoder_state.items()
            if kind.value == "categorical"
            for name in inputs
            if factor == name or factor.replace("`", "").startswith((f"C({name})", f"C({name},"))
        }
        levels = {}
        for term in parsed.groups:
            distinct = everything[list(term.factors)].dropna().drop_duplicates()
            labels = level_labels(term, distinct.sort_values(list(term.factors), key=_sortable))
            _require_few_levels(term.name, labels)
            levels[term] = list(dict.fromkeys(labels))
        return cls(parsed, spec, inputs, categories, levels)

    @property
    def terms(self) -> list[str]:
        """The names of the fixed columns."""
        return [str(name).replace("`", "") for name in self.spec.column_names]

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
        return len(self.terms) + sum(map(len, self.levels.values()))

    def fixed_matrix(self, table: pd.DataFrame) -> Array:
        """(terms, records); NaN where a covariate is missing or its level was never observed."""
        used = table[self.inputs]
        known = used.notna().all(axis=1).to_numpy(copy=True)
        plain = _plain(used if known.all() else used[known])
        for name, values in self.categories.items():
            seen = plain[name].isin(values).to_numpy()
            known[known] = seen
            plain = plain[seen]
            if plain[name].dtype.kind == "f":
                plain = plain.astype({name: values.dtype})
        matrix = np.full((len(self.terms), len(table)), np.nan)
        if known.any() and self.terms:
            matrix[:, known] = np.asarray(_materialise(self.spec, plain), dtype=float).T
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
            labels = level_labels(term, table)
            codes = pd.Index(levels).get_indexer(pd.Index(labels))
            blocks.append((np.arange(len(levels))[:, None] == codes) * self.loading(term, table))
        return np.concatenate(blocks)

    def loading(self, term: GroupTerm, table: pd.DataFrame) -> Array:
        """What multiplies each record's group effect; NaN where its group is unknown."""
        known = np.where(table[list(term.factors)].notna().all(axis=1), 1.0, np.nan)
        return known * evaluate(term.slope, table) if term.slope else known

    def offset(self, table: pd.DataFrame) -> Array:
        return sum((evaluate(text, table) for text in self.parsed.offsets), np.zeros(len(table)))


def _sortable(values: pd.Series) -> pd.Series:
    return values.astype(str) if values.dtype == object else values


def _require_few_levels(name: str, values: pd.Series) -> None:
    count = values.nunique()
    if count > MAX_LEVELS:
        raise InputError(
            f"{name} has {count:,} levels, and the limit is {MAX_LEVELS:,}. If it is a number "
            "stored as text, convert it; otherwise merge levels."
        )
