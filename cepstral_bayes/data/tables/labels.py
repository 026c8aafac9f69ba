"""Labels that look like numbers, and the sites that a table falls into."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataWarning, InputError, warn
from ..names import names_layout


def as_typed(table: pd.DataFrame, factors: Iterable[str]) -> pd.DataFrame:
    """The table, with its `factors` spelt as in the file, and their levels in numeric order.

    The reader keeps labels such as 1.1 and 1.10 apart by a tiny change of value. Columns that are
    not factors are true numbers, so in them that change is undone.
    """
    columns = dict[str, Any]()
    labelled = set(factors)
    for name, written in table.attrs.get("spellings", {}).items():
        if name not in table or table[name].dtype.kind not in "fi":
            continue
        if name not in labelled:
            if written["moved"]:
                exact = {float(moved): value for moved, value in written["moved"].items()}
                columns[name] = table[name].map(exact).fillna(table[name])
            continue
        if written["merged"] and not names_layout(name):
            warn(
                f"In {name!r}, {written['merged'][0]} are taken for one level. If they differ, "
                'give them other names, or call the column "variety".',
                DataWarning,
            )
        codes, numbers = pd.factorize(table[name], sort=True)
        labels = [written["texts"].get(repr(float(x)), f"{x:.15g}") for x in numbers]
        if (written["texts"] or written["moved"]) and len(set(labels)) == len(labels):
            columns[name] = pd.Categorical.from_codes(codes, labels)
    return table.assign(**columns) if columns else table


def site_columns(site: object) -> tuple[str, ...]:
    """The names of the site columns as a tuple, given None, one name or several."""
    if site is None:
        return ()
    names = site if isinstance(site, list | tuple) else [site]
    return tuple(dict.fromkeys(map(str, names)))


def split_sites(table: pd.DataFrame, site: Sequence[str]) -> dict[Any, np.ndarray]:
    """Each site's name, and the positions of its records. With no site columns the name is None."""
    if not site:
        return {None: np.arange(len(table))}
    if unknown := [name for name in site if name not in table]:
        raise InputError(
            f"Unknown column {unknown[0]!r}: the data have {list(table.columns)[:30]}."
        )
    groups = table.groupby(list(site) if site[1:] else site[0], observed=True, dropna=False).indices
    return {":".join(map(str, key if site[1:] else [key])): v for key, v in groups.items()}


class Empty(InputError):
    """A site has nothing to fit. Exports hold many such, so any number of them may be left out."""


def usable_sites[R](sites: dict[Any, np.ndarray], work: Callable[[np.ndarray], R]) -> dict[Any, R]:
    """Call `work` with the positions of each site's records, and return the results by site.

    A site where it raises an InputError is left out with a warning. If no site is usable, or the
    faulty sites outnumber the usable ones, the table is refused. Empty sites are not faulty.
    """
    usable = {}
    faults = {}
    for name, members in sites.items():
        try:
            usable[name] = work(members)
        except InputError as error:
            if name is None:
                raise
            faults[name] = error
    broken = [name for name, error in faults.items() if not isinstance(error, Empty)]
    if not usable or len(broken) > len(usable):
        name = (broken or list(faults))[0]
        raise InputError(f"At site {name!r}: {faults[name]}")
    for name, fault in faults.items():
        warn(f"Site {name!r} is left out. {fault}", DataWarning)
    return usable


def require_places(table: pd.DataFrame, names: Sequence[str]) -> None:
    """Raise `Empty` if no record has both coordinates."""
    if table[list(names)].isna().any(axis=1).all():
        raise Empty(f"None of its records has both {names[0]!r} and {names[1]!r}.")
