"""Relationship matrices: making one from markers, and checking one that is given."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.limits import MAX_LEVELS, require_memory
from ..errors import DataWarning, InputError, warn
from .labels import label_of, some
from .marker_tables import labelled, lines_in_rows
from .markers import NOTES, dosages

# Rounding cannot put an eigenvalue further below zero than this share of the mean diagonal.
_ROUNDING = 0.01
_COPIES = 6  # how many copies of a relationship are in memory while its square root is taken


def _require_distinct(names: pd.Index, what: str) -> None:
    if names.has_duplicates:
        repeated = names[names.duplicated()].unique()
        raise InputError(f"{what} names {some(repeated)} more than once. Keep one of each.")


def _named(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """The table with text labels. A first column of text is taken for the names."""
    first = table.iloc[:, 0] if table.shape[1] else None
    if isinstance(table.index, pd.RangeIndex) and not pd.api.types.is_numeric_dtype(first):
        table = table.set_index(table.columns[0])
    table = table.rename(index=label_of, columns=label_of)
    _require_distinct(table.index, what)
    return table


def relationship(markers: pd.DataFrame | ArrayLike) -> pd.DataFrame:
    """The genomic relationship matrix of VanRaden (2008, J. Dairy Sci. 91:4414), his first.

    Parameters
    ----------
    markers : DataFrame
        Lines x markers, indexed by the lines' names. A call is 0, 1 or 2 copies of an allele, or
        -1, 0 or 1, or a dosage between them; AA, AB or BB, or A, H or B; a pair of nucleotides,
        such as AG or A/G, or its IUPAC letter; or 0/1, as in a VCF file. A missing call (NaN, NA,
        N, NN, NC, -- or ./.) counts as the marker's mean. A line with no call at all is left out.

        Lines may be in the columns if that is plain: from nucleotides, from an index called
        "marker" or "SNP", or from names such as SNP1. Otherwise pass ``markers.T``. The fixed
        columns of VCF, HapMap and PLINK tables are known, and set aside.

    Returns
    -------
    DataFrame
        Lines x lines. ``attrs["markers"]`` says how the table was read.

    Examples
    --------
    >>> relationship(pd.DataFrame([[0, 2], [2, 0]], index=["A", "B"]))
         A    B
    A  2.0 -2.0
    B -2.0  2.0
    """
    if np.ndim(markers) != 2 or not np.size(markers):
        raise InputError("markers must be a table with a row a line and a column a marker.")
    return vanraden(lines_in_rows(labelled(pd.DataFrame(markers))))


def vanraden(table: pd.DataFrame) -> pd.DataFrame:
    """VanRaden's first relationship matrix, from a table that is known to be lines x markers.

    Let M (lines, markers) count the copies of an allele, and let p be half of each marker's mean.
    With W = M - 2 p, and W = 0 for a missing call,

        K = W W' / (2 * sum over markers of p (1 - p)).
    """
    _require_distinct(table.index, "The table of markers")
    if len(table) > max(MAX_LEVELS, table.shape[1]):
        warn(
            f"The markers have {len(table):,} rows, and each is taken for a line. If they are "
            "markers, transpose the table.",
            DataWarning,
        )
    require_memory(
        16.0 * len(table) ** 2,
        f"A relationship of {len(table):,} lines",
        "If the rows are markers, transpose the table.",
    )
    calls, coding = dosages(table)
    called = ~np.isnan(calls)
    if not called.any():
        raise InputError("The markers hold no call. Give a row a line and a column a marker.")
    lines = called.any(axis=1)
    if not lines.all():
        warn(f"{some(table.index[~lines])} have no marker call, and are left out.", DataWarning)
    calls = calls[np.ix_(lines, called.any(axis=0))]
    frequency = np.nanmean(calls, axis=0) / 2
    centred = np.nan_to_num(calls - 2 * frequency)
    if not centred.any():
        raise InputError("No marker differs between the lines, so they cannot be related.")
    names = table.index[lines].rename(None)
    matrix = centred @ centred.T / (2 * frequency @ (1 - frequency))
    related = pd.DataFrame(matrix, names, names)
    notes = [
        f"{len(names):,} lines ({some(names, 3)}) and {calls.shape[1]:,} markers",
        f"{coding}, with {np.isnan(calls).mean():.1%} missing",
        *table.attrs.get(NOTES, ()),
    ]
    related.attrs["markers"] = "; ".join(notes)
    return related


def with_names(matrix: Any, name: str) -> pd.DataFrame:
    """A user's relationship as a square table with text labels. Its values are not yet read."""
    what = f"The relationship of {name}"
    if hasattr(matrix, "to_pandas"):
        matrix = matrix.to_pandas()
    counted = pd.RangeIndex(len(matrix)) if isinstance(matrix, pd.DataFrame) else None
    if counted is None or (
        isinstance(matrix.columns, pd.RangeIndex) and matrix.columns.equals(counted)
    ):
        raise InputError(
            f"{what} is unlabelled. Pass pd.DataFrame(matrix, index=names, columns=names), with "
            "the names that the data use."
        )
    matrix = _named(matrix, what)
    if matrix.columns.has_duplicates or set(matrix.index) != set(matrix.columns):
        odd = matrix.index.symmetric_difference(matrix.columns)
        raise InputError(
            f"{what} must be square, with the same labels on its rows and columns; {some(odd)} are "
            "on only one. Make one from markers with cb.relationship."
        )
    return matrix


def checked(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Check that a table from `with_names` is finite and symmetric.

    Returns it as floats, with its columns in the order of its rows.
    """
    what = f"The relationship of {name}"
    require_memory(
        _COPIES * 8.0 * len(table) ** 2,
        f"{what}, with {len(table):,} levels,",
        "Pass a matrix of only the levels that were sown or are to be predicted.",
    )
    try:
        values = table[table.index].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must hold numbers, with the names as its index ({error})."
        ) from None
    matrix = pd.DataFrame(values, table.index, table.index)
    matrix.attrs = table.attrs
    finite = np.isfinite(values)
    uneven = (
        abs(values - values.T) > 1e-5 * abs(values[finite]).max(initial=0)
        if finite.all()
        else ~finite
    )
    if uneven.any():
        first, second = matrix.index[np.argwhere(uneven)[0]]
        fault = "is not symmetric" if finite.all() else "has a missing or infinite entry"
        raise InputError(
            f"{what} {fault}, at {first} and {second}. Give both of its triangles in full."
        )
    return matrix


def square_root(matrix: Array, name: str) -> Array:
    """The symmetric root R = Q sqrt(D) Q' of a relationship K = Q D Q', so that R R = K.

    Unlike the eigenvectors Q, it is the same on every machine. Eigenvalues that rounding has made
    slightly negative count as zero.
    """
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    typical = np.trace(matrix) / len(matrix)
    if not (typical > 0 and eigenvalues[0] >= -_ROUNDING * typical):
        raise InputError(
            f"The relationship of {name} is not positive semi-definite: its least eigenvalue is "
            f"{eigenvalues[0]:.3g}. It may hold distances. Make it with cb.relationship."
        )
    if eigenvalues[0] < -1e-6 * typical:
        warn(
            f"The relationship of {name} has an eigenvalue of {eigenvalues[0]:.2g}, as rounding "
            "would give. Those below zero are set to zero.",
            DataWarning,
        )
    eigenvalues = np.where(eigenvalues > 1e-11 * eigenvalues.max(), eigenvalues, 0.0)
    return vectors * np.sqrt(eigenvalues) @ vectors.T
