"""From --markers or --relationship to a matrix for one group term."""

from argparse import Namespace

import pandas as pd
import xarray as xr

from ..data.names import names_varieties
from ..data.tables.labelled import read_cells, read_matrix
from ..data.tables.labels import as_typed
from ..errors import DataWarning, InputError, warn
from ..regression.formula import GroupTerm, parse_formula, require_column
from ..regression.groups import level_factors, related_name
from ..regression.kinship import vanraden
from ..regression.labels import label_of, levels_in
from ..regression.marker_tables import labelled, lines_in_rows
from ..regression.markers import blanked

# Laboratories write these for a missing call. In a field book they are scores, rows and columns.
_SCORES = set("3456789")


def _sown(term: GroupTerm, book: pd.DataFrame) -> list[str]:
    """The levels of a group term that occur in the field book."""
    factors = level_factors(term)
    for factor in factors:
        require_column(factor, book.columns)
    return levels_in(factors, as_typed(book, factors))


class KinshipFile:
    """The file of --markers or --relationship.

    It is read before the field book, because the two share the codes of --no-data.
    """

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        self._codes = [code.strip() for code in flags.no_data or ()]
        self._table = pd.DataFrame()
        self._own_codes = list[str]()
        self.how: list[str] = []  # what was taken from the file, and for which term
        self._origin = ""
        if path := flags.relationship or flags.markers:
            self._table = (read_matrix if flags.relationship else read_cells)(path, flags.encoding)
            self._origin = "".join(
                f", from {note}" for note in self._table.attrs.pop("read_as")[:1]
            )
        if flags.markers and not flags.relationship:
            self._table, self._own_codes = blanked(labelled(self._table), self._codes)

    @property
    def codes_for_book(self) -> list[str] | None:
        """The codes of --no-data, without the digits from 3 to 9 that mark missing calls."""
        only_here = _SCORES.intersection(self._own_codes)
        return [code for code in self._codes if code not in only_here] or None

    def review(self, book: pd.DataFrame, traits: list[str]) -> None:
        """Warn if a trait has a value that --no-data marks as missing in the markers only."""
        for code in sorted(_SCORES.intersection(self._own_codes)):
            if having := [name for name in traits if (book[name] == int(code)).any()]:
                warn(
                    f"--no-data={code} serves only the markers, so where {having[0]!r} is {code} "
                    "it is fitted. If those are gaps, blank them.",
                    DataWarning,
                )

    def by_group(self, formula: str, data: pd.DataFrame | xr.Dataset) -> dict[str, pd.DataFrame]:
        """The relationship matrix, under the name of the one group term that it is for."""
        flags = self._flags
        if not (flags.markers or flags.relationship):
            return {}
        terms = {related_name(term): term for term in parse_formula(formula).groups}
        likely = [flags.related] if flags.related else list(filter(names_varieties, terms))
        likely = likely or list(terms)
        if len(likely) > 1 and isinstance(data, pd.DataFrame):
            # Beside (1|family), the file's own names tell which term it is for.
            names = {*map(label_of, self._table.index), *map(label_of, self._table.columns)}
            likely = [name for name in likely if names.intersection(_sown(terms[name], data))]
        if len(likely) != 1 or likely[0] not in terms:
            raise InputError(
                f"A relationship is for one group term, such as (1|{flags.related or 'gen'}). The "
                f"formula has {list(terms) or 'none'}: add one, or choose with --related."
            )
        name = likely[0]
        term = terms[likely[0]]
        if flags.relationship:
            self.how = [f"a relationship of {len(self._table):,} lines for {name!r}{self._origin}"]
            return {name: self._table}
        sown = _sown(term, data) if isinstance(data, pd.DataFrame) else None
        calls = lines_in_rows(self._table, sown)
        lines, markers = calls.shape
        self.how = [f"{markers:,} markers of {lines:,} lines for {name!r}{self._origin}"]
        return {name: vanraden(calls)}
