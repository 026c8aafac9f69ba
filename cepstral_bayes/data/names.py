"""Recognising the role of a column by its name, whatever its case and punctuation."""

import re
from collections.abc import Hashable, Iterable, Iterator
from itertools import product


def _numbered(*stems: str) -> tuple[str, ...]:
    """The usual names of a column that numbers lines, such as "plotrow" or "rowno"."""
    starts = ("", "plot", "field", "fieldmap")
    ends = ("", "s", "number", "num", "no", "nr", "id", "index", "coord")
    return tuple("".join(parts) for parts in product(starts, stems, ends))


def _measured(stem: str) -> tuple[str, ...]:
    """The usual names of a column of map coordinates, such as "xcoord"."""
    return stem, f"{stem}coord", f"{stem}coordinate", f"{stem}pos", f"positioncoordinate{stem}"


ROW_NAMES = _numbered("row")
COL_NAMES = _numbered("col", "column")
_RANGE = _numbered("range")
_BED = _numbered("bed", "pass")
LONGITUDES = ("lon", "long", "lng", "longitude")
_MAP_PAIRS = [
    (_measured("y"), _measured("x")),
    (("lat", "latitude"), LONGITUDES),
    (("northing",), ("easting",)),
]
NORTH_NAMES, EAST_NAMES = (sum(names, ()) for names in zip(*_MAP_PAIRS, strict=True))
MAP_NAMES = NORTH_NAMES + EAST_NAMES
# The most trusted first: plot numbers before map coordinates, and whole pairs before mixed ones.
_PAIRS = [
    (ROW_NAMES, COL_NAMES),
    (_RANGE, _BED),
    (ROW_NAMES, _RANGE + _BED),
    (_RANGE + _BED, COL_NAMES),
    *_MAP_PAIRS,
    (NORTH_NAMES, EAST_NAMES),
]

_LABEL = "(name|id|dbid|code|number|num|no|nr)?"
_VARIETY = re.compile(
    "(gen|geno|genotype|variety|cultivar|entry|line|germplasm|accession|hybrid|clone|family|"
    f"pedigree|designation|selection|gid){_LABEL}"
)
_SITE = re.compile(f"(site|loc|location|env|environment|trial|study|experiment|expt|field){_LABEL}")
_BLOCK = re.compile(f"(rep|replicate|replication|(i|sub|incomplete)?(block|blk)){_LABEL}")
_TREATMENT = re.compile(f"(trt|treat|treatment){_LABEL}")
_SEASON = re.compile("(study)?(year|season)")


def plain(name: object) -> str:
    """A name in lower case, without spaces, punctuation, or a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$|[\W_]", "", str(name).lower())


def names_varieties(name: object) -> bool:
    return bool(_VARIETY.fullmatch(plain(name)))


def names_sites(name: object) -> bool:
    return bool(_SITE.fullmatch(plain(name)))


def names_blocks(name: object) -> bool:
    return bool(_BLOCK.fullmatch(plain(name)))


def names_seasons(name: object) -> bool:
    return bool(_SEASON.fullmatch(plain(name)))


def names_treatments(name: object) -> bool:
    return bool(_TREATMENT.fullmatch(plain(name)))


def names_layout(name: object) -> bool:
    """Whether a column tells where or when a plot was sown, rather than what was sown in it."""
    place = plain(name) in (*ROW_NAMES, *COL_NAMES, *_RANGE, *_BED, *MAP_NAMES)
    return place or names_sites(name) or names_blocks(name) or names_seasons(name)


def axis_pairs(
    columns: Iterable[Hashable], row: str | None = None, col: str | None = None
) -> Iterator[tuple[str, str]]:
    """The pairs of columns that go by the names of a grid's axes, the likeliest first."""
    by_name: dict[str, list[str]] = {}
    for column in map(str, columns):
        by_name.setdefault(plain(column), []).append(column)

    def find(asked: str | None, usual: tuple[str, ...], other: str | None) -> list[str]:
        if asked is not None:
            return [asked]
        alike = (sorted(by_name.get(want, ()), key=lambda n: not n.islower()) for want in usual)
        return [name for names in alike for name in names if name != other]

    pairs = (product(find(row, rows, col), find(col, cols, row)) for rows, cols in _PAIRS)
    yield from dict.fromkeys(pair for some in pairs for pair in some)


def usual_axes(
    columns: Iterable[Hashable], row: str | None = None, col: str | None = None
) -> tuple[str, str] | None:
    """The pair of columns whose names most suggest a grid's axes, or None."""
    return next(axis_pairs(columns, row, col), None)
