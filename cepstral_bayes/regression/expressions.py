"""Parts of a formula that are learned on one table, and then mean the same on any other."""

import re
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from ..arrays import Array
from ..errors import InputError
from .formula import FUNCTIONS, QUOTING, columns_used, terms_of
from .quoting import restored

# A spline must continue past the values that it was learned on, to reach gaps at an edge or beyond.
_SPLINE = partial(TRANSFORMS["bs"], extrapolation="extend")
vars(_SPLINE).update(vars(TRANSFORMS["bs"]))
_CONTEXT = FUNCTIONS | {"bs": _SPLINE}


def materialise(
    what: Formula | ModelSpec, table: pd.DataFrame, output: str = "numpy"
) -> ModelMatrix:
    """Evaluate terms on a table, as a matrix (records, columns).

    `what` is either a result of `terms_of`, whose levels and transforms are then learned from this
    table, or the `model_spec` of an earlier matrix, which applies what was learned then.
    """
    table = table.set_axis([QUOTING.stand_in(str(name)) for name in table.columns], axis=1)
    try:
        # Callers find for themselves the values that are undefined, and the levels that are new.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return what.get_model_matrix(table, context=_CONTEXT, na_action="ignore", output=output)
    except (FormulaicError, TypeError, ValueError, AttributeError) as error:
        reason = restored(str(error))
        raise InputError(f"Cannot evaluate the formula on these data: {reason}") from None


def width_of(factor: Factor, table: pd.DataFrame) -> int:
    """How many columns one factor of a term has, with all of its levels."""
    if factor.eval_method.value == "literal":
        return 1
    if factor.eval_method.value == "lookup":
        values = table[restored(factor.expr)]
        return 1 if pd.api.types.is_numeric_dtype(values) else values.nunique()
    labels = re.fullmatch(r"C\((\w+)(,.*)?\)", factor.expr)
    if labels and restored(labels[1]) in table:
        return table[restored(labels[1])].nunique()
    return int(materialise(terms_of(f"0 + {{{factor.expr}}}"), table, "sparse").shape[1])


def plain_columns(table: pd.DataFrame, integers: bool = False) -> pd.DataFrame:
    """Convert records without gaps to dtypes that Formulaic reads as we mean them.

    Whole numbers become floating point, so that they cannot overflow, unless `integers` is true.
    """
    columns = {}
    for name, values in table.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            columns[name] = values.cat.remove_unused_categories()
        elif pd.api.types.is_numeric_dtype(values):
            # A code too long for a double must stay exact.
            whole = values.dtype.kind in "iu" and (integers or (values.abs() > 2**53).any())
            columns[name] = values.astype("int64" if whole else float)
        elif values.dtype.kind in "mM":
            # Each is converted alone, since pandas would format a time to suit the others.
            labels = {time: str(time).removesuffix(" 00:00:00") for time in values.unique()}
            columns[name] = values.map(labels).astype(object)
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


def categorical_factors(spec: ModelSpec) -> list[str]:
    return [name for name, (kind, _) in spec.encoder_state.items() if kind.value == "categorical"]


@dataclass(frozen=True)
class Expression:
    """A numeric part of a formula, such as the response, an offset or a group's slope.

    Calling it on a table gives one number for each record, or NaN where an input is missing.
    """

    inputs: list[str]  # the columns that it reads
    spec: ModelSpec
    integers: bool  # whether whole numbers stay integers, as in fits saved in format 1

    @classmethod
    def learn(cls, text: str, table: pd.DataFrame, integers: bool = False) -> "Expression":
        inputs = columns_used(f"0 + {text}", table.columns)
        matrix = materialise(
            terms_of(f"0 + {text}"), plain_columns(table[inputs].dropna(), integers)
        )
        if matrix.shape[1] != 1 or categorical_factors(matrix.model_spec):
            raise InputError(
                f"{text} must be one numeric column or expression. For a group's effects to differ "
                "by a factor, write (1|factor:group) or (us(factor)|group)."
            )
        return cls(inputs, matrix.model_spec, integers)

    def __call__(self, table: pd.DataFrame) -> Array:
        used = table[self.inputs]
        values = np.full(len(table), np.nan)
        if (complete := used.notna().all(axis=1).to_numpy()).any():
            matrix = materialise(self.spec, plain_columns(used[complete], self.integers))
            values[complete] = np.asarray(matrix, dtype=float)[:, 0]
        return values
