"""Which way round a table of markers lies, and which of its rows and columns are not calls."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.names import names_varieties, plain
from ..errors import DataWarning, InputError, warn
from .labels import label_of, some
from .markers import Calls, noted

_MARKER_HEADING = re.compile("(marker|snp|locus|loci|rs|probe|probeset|variant)s?(name|id)?")
_LINE_HEADING = re.compile("(taxa|taxon|sample|individual|iid)(name|id)?")
# The headings of columns that describe a marker in HapMap, VCF, PLINK and map files.
_OF_A_MARKER = re.compile(
    "alleles?[ab012]?|a[012]|(ref|alt|major|minor|counted)(allele)?|chr|chrom|chromosome|lg|"
    "linkagegroup|(physical|genetic|map|chrom)?(pos|position|distance)(bp|cm|mb)?|bp|cm|mb|strand|"
    "assembly|center|protlsid|assaylsid|panellsid|panel|qccode|id|qual|filter|info|format"
)
_MAP = ("alleles", "chr", "chrom", "chromosome", "lg", "linkagegroup", "pos", "position")


class _Format(NamedTuple):
    """The fixed columns of a file format with a row for each marker, as `plain` spells them."""

    signature: set[str]  # these identify the format, since no set of lines has all these names
    others: set[str]

    @property
    def columns(self) -> set[str]:
        return self.signature | self.others


_FORMATS = {
    "VCF": _Format({"chrom", "pos", "ref", "alt"}, {"id", "qual", "filter", "info", "format"}),
    "HapMap": _Format(
        {"alleles", "chrom", "pos"},
        {"strand", "assembly", "center", "protlsid", "assaylsid", "panellsid", "panel", "qccode"},
    ),
    "PLINK .traw": _Format({"chr", "pos", "counted", "alt"}, {"cm"}),
}
_PLINK_RAW = {"iid", "pat", "mat"}
_DART = {"oneratioref", "oneratiosnp", "freqhomref", "freqhomsnp", "freqhets"}
_OF_EITHER = re.compile("|total|sum|mean|average|maf|callrate|heterozygosity|remarks?|notes?")
# The headings of columns that describe a line in PLINK files and field books.
_OF_A_LINE = re.compile(
    f"{_OF_EITHER.pattern}|fid|sid|pheno1|pat|mat|sex|phenotype|family|population|pop|group"
)
_MARKER_NAME = re.compile(
    r"(snp|marker|mrk|locus|rs|ax|affx|chr|(s|chr)\d+[a-z]?[_:])[-_. ]?\d.*", re.IGNORECASE
)
# Lines may be called M1, M2 too. But lines seldom outnumber markers, so this pattern is used only
# for the longer side of a table.
_SHORT_MARKER_NAME = re.compile(r"m[-_.]?\d+", re.IGNORECASE)


def _heads_markers(name: object) -> bool:
    """Whether this heading, such as "SNP", stands over the names of markers."""
    return bool(_MARKER_HEADING.fullmatch(plain(name)))


def _heads_lines(name: object) -> bool:
    """Whether this heading, such as "taxa", stands over the names of lines."""
    return names_varieties(name) or bool(_LINE_HEADING.fullmatch(plain(name)))


def _is_heading(name: object) -> bool:
    return _heads_lines(name) or _heads_markers(name)


def _holds_names(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    calls = Calls(column.to_frame())
    # Lines may be called A, B and C, or 1, 2 and 3, but no two alike.
    return column.is_unique or not all(call.readable for call in calls.distinct)


def _column_of_names(table: pd.DataFrame) -> int | None:
    """The position of the column that names the rows, if there is one."""
    headed = (i for i, name in enumerate(table.columns) if _is_heading(name))
    # Names are unique. That rules out a column such as "family", whose labels repeat.
    if (position := next((i for i in headed if table.iloc[:, i].is_unique), None)) is not None:
        return position
    if isinstance(table.index, pd.RangeIndex) and _holds_names(table.iloc[:, 0]):
        return 0
    return None


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each named level of its index as a column."""
    levels = [name for name in table.index.names if name and name not in table.columns]
    return table.reset_index(levels) if levels else table


def _of_known_format(table: pd.DataFrame) -> pd.DataFrame | None:
    """Lines x markers, if the table's fixed columns are those of a format that we know."""
    names = {plain(name) for name in (*table.index.names, *table.columns)}
    if len(names & _DART) > 1:
        raise InputError(
            "The markers are a DArT report, in which 2 may be a heterozygote, or a marker may have "
            "two rows. Recode them as 0, 1 or 2 copies of one allele, and delete the columns that "
            "describe the markers."
        )
    if names >= _PLINK_RAW:
        return _of_plink_raw(_flat(table))
    kind = next((kind for kind, known in _FORMATS.items() if names >= known.signature), None)
    return None if kind is None else _of_marker_rows(_flat(table), kind)


def _of_plink_raw(table: pd.DataFrame) -> pd.DataFrame:
    """The calls (lines, markers) of a PLINK .raw table, with each line named by its IID.

    A column such as snp_HET only repeats what its marker says, so it is set aside.
    """
    by_name = {plain(name): name for name in table.columns}
    headings = pd.Index(map(str, table.columns))
    fixed = np.array([plain(name) == "iid" or _is_of_a_line(name) for name in headings])
    fixed |= headings.str.endswith("_HET")
    lines = pd.Index(table[by_name["iid"]], name="line")
    calls = table.loc[:, ~fixed].set_axis(lines)
    return noted(calls, "a PLINK .raw table, with lines named by IID", _aside(headings[fixed]))


def _of_marker_rows(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The calls (lines, markers) of a table in one of `_FORMATS`.

    Markers are named by chromosome and position, since an ID may be missing or repeated.
    """
    headings = [plain(name) for name in table.columns]
    fixed = np.zeros(len(headings), bool)
    for position, name in enumerate(headings):
        # A sample may be called Alt too. A format's own columns come first, and once each.
        is_fixed = name in _FORMATS[kind].columns or _heads_markers(name)
        fixed[position] = is_fixed and name not in headings[:position]
    chromosomes = table.iloc[:, headings.index("chrom" if "chrom" in headings else "chr")]
    positions = table.iloc[:, headings.index("pos")]
    markers = [f"{label_of(a)}:{label_of(b)}" for a, b in zip(chromosomes, positions, strict=True)]
    calls = table.loc[:, ~fixed].set_axis(markers).T.rename_axis("line").infer_objects()
    return noted(calls, f"a {kind} table", _aside(table.columns[fixed]))


def _aside(names: Collection[object]) -> str:
    """The note that these rows or columns were set aside, or "" if there are none."""
    return f"set aside as no calls: {some(list(names), 12)}" if len(names) else ""


def _is_of_a_line(name: str) -> bool:
    """Whether a column with this heading describes the lines, and so holds no calls.

    An empty heading, or a full stop as in a VCF file, is taken for a marker that has no name.
    """
    return name not in ("", ".") and bool(_OF_A_LINE.fullmatch(plain(name)))


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """The table with text labels. If its index does not name the rows, a column may do so."""
    known = _of_known_format(table)
    if known is None and any(plain(name) in ("pos", "iid") for name in table.index):
        known = _of_known_format(table.T.rename_axis(index=table.columns.name, columns=None))
    if known is not None:
        return known.rename(index=label_of, columns=label_of)
    index = Calls(pd.DataFrame({"index": table.index.to_flat_index()})).distinct
    has_names = _is_heading(table.index.name) or not all(call.readable for call in index)
    if table.shape[1] > 1 and not has_names and (place := _column_of_names(table)) is not None:
        rest = table.loc[:, np.arange(table.shape[1]) != place]
        # The file's first column became the index. Unless it numbers the lines, it is a marker.
        if table.index.name and not any(call.number > 2 for call in index):
            rest.insert(0, table.index.name, table.index)
        table = rest.set_axis(pd.Index(table.iloc[:, place]))
    return table.rename(index=label_of, columns=label_of)


def lines_in_rows(table: pd.DataFrame, sown: Collection[str] | None = None) -> pd.DataFrame:
    """The table as lines x markers, without the rows and columns that hold no calls.

    The names of the `sown` lines, if given, are the best evidence of which way round it lies.
    """
    if _lines_are_columns(table) if sown is None else _sown_are_columns(table, set(sown)):
        table = noted(table.T, "the lines are in the columns")
    markers = np.array([not _is_of_a_line(name) for name in table.columns])
    lines = np.array([not _OF_EITHER.fullmatch(plain(name)) for name in table.index])
    lines &= ~_is_of_the_map(table.index)
    lines |= table.index.isin(list(sown or ()))
    calls = table.loc[lines, markers].rename_axis(index="line", columns=None)
    return noted(calls, _aside([*table.index[~lines], *table.columns[~markers]]))


def _sown_are_columns(table: pd.DataFrame, sown: set[str]) -> bool:
    """Whether the lines are the columns, judged by where the names of the sown lines are."""
    rows = set(table.index)
    columns = set(table.columns)
    if (corner := label_of(table.index.name)) in sown - rows - columns and sown & rows:
        raise InputError(
            f"The markers' first line is read as their names, but it begins with the sown line "
            f'{corner}. Put a line of names above it, with "line" in the first cell.'
        )
    in_rows = len(sown & rows)
    in_columns = len(sown & columns)
    if not (in_rows or in_columns):
        raise InputError(
            "The markers have no name in common with the data: their first column has "
            f"{some(table.index, 3)}, their header has {some(table.columns, 3)}, and the data have "
            f"{some(sorted(sown), 3)}. Spell them alike."
        )
    if 2 * min(in_rows, in_columns) < max(in_rows, in_columns):
        return in_columns > in_rows
    # Both sides match sown names, as happens when lines and markers are both numbered.
    if _is_heading(table.index.name):
        return _heads_markers(table.index.name)
    if (rows == sown) != (columns == sown):
        return columns == sown
    raise InputError(
        "The markers' rows and columns both have the names of sown lines, so the lines may be "
        'either. Write "line" in the first cell if each row is a line, or "marker" if each column '
        "is."
    )


def _is_of_the_map(labels: pd.Index) -> np.ndarray:
    """Whether each label names a fact about the markers, such as their position.

    A line may be called Alt or MB, so such names count only beside a chromosome or a position.
    """
    names = [plain(label) for label in labels]
    if not set(names) & set(_MAP):
        return np.zeros(len(names), bool)
    lines = ("a0", "a1", "a2") if "a3" in names else ()  # otherwise these are alleles
    return np.array([bool(_OF_A_MARKER.fullmatch(name)) and name not in lines for name in names])


def _lines_are_columns(table: pd.DataFrame) -> bool:
    """Decide by the calls if they can tell, then by the headings, then by the look of the names."""
    if not all(dtype.kind in "fiub" for dtype in table.dtypes):
        # A marker has two of the four nucleotides, and a line has them all.
        calls = Calls(table.loc[~_is_of_the_map(table.index), ~_is_of_the_map(table.columns)])
        as_given, transposed = (calls.multiallelic(axis).mean() for axis in (0, 1))
        if abs(as_given - transposed) > 0.5:
            return bool(as_given > transposed)
    if _heads_lines(table.index.name) or _heads_markers(table.columns.name):
        return False
    if _heads_markers(table.index.name) or _heads_lines(table.columns.name):
        return True
    patterns = [_MARKER_NAME]
    if len(table) > table.shape[1]:
        patterns.append(_SHORT_MARKER_NAME)

    def like_markers(names: pd.Index) -> bool:
        return bool(np.mean([any(p.fullmatch(name) for p in patterns) for name in names]) > 0.5)

    mapped = any(plain(name) in _MAP for name in table.columns)
    if not mapped and (like_markers(table.columns) or not like_markers(table.index)):
        return False
    warn(
        f"{some(table.index, 3)} look like markers, so the lines are taken to be the columns. If "
        'they are lines, pass markers.rename_axis("line").',
        DataWarning,
    )
    return True
