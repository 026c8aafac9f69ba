"""Refusing a design that is too large, from its counts of levels and before it is built."""

import math

import pandas as pd

from ..data.limits import MAX_LEVELS, require_memory
from ..errors import InputError
from .expressions import width_of
from .formula import CorrelatedTerm, GroupTerm, terms_of
from .quoting import restored

# This limit is wider because it counts aliased columns too, and a nested factor has many of those.
MAX_FIXED_COLUMNS = 4 * MAX_LEVELS
_COPIES = 4  # how many copies of the fixed columns are in memory while their aliases are found


def _over_the_limit(name: str, count: int, things: str) -> str:
    return f"{name} has {count:,} {things}, and the limit is {MAX_LEVELS:,} for one term."


def _advice_for_a_factor(labels: pd.Series) -> str:
    numbers = pd.to_numeric(labels.dropna().astype(str).str.replace(",", "."), errors="coerce")
    if numbers.notna().mean() > 0.5 and not pd.api.types.is_numeric_dtype(labels):
        return "If it is a number stored as text, convert it; otherwise fit fewer levels at a time."
    return "Fit fewer of them at a time, or leave the term out if it only numbers the plots."


def require_few_effects(term: GroupTerm, levels: list[str], sites: list[str]) -> None:
    count = len(levels) * (len(sites) or 1)
    if count <= MAX_LEVELS:
        return
    first, *others = term.factors
    if isinstance(term, CorrelatedTerm) and len(levels) <= MAX_LEVELS // 2:
        raise InputError(
            f"{_over_the_limit(term.name, count, 'effects')} They are for {len(levels):,} levels "
            f"of {':'.join(others)} at each of {len(sites):,} levels of {first}. Fit at most "
            f"{MAX_LEVELS // len(levels)} of those at a time (--sites), or write "
            f"(1|{':'.join(others)}), which gives each level one effect everywhere."
        )
    if others:
        raise InputError(
            f"{_over_the_limit(term.name, count, 'combinations')} Fit fewer levels of {first} or "
            f"of {':'.join(others)} at a time, or leave this interaction out."
        )
    advice = _advice_for_a_factor(pd.Series(levels))
    raise InputError(f"{_over_the_limit(term.name, count, 'levels')} {advice}")


def require_few_fixed_columns(fixed: str, records: pd.DataFrame) -> None:
    """Refuse fixed terms that would have too many columns, without building them.

    A term has at most the product of its factors' widths, and each width is cheap to find.
    """
    terms = list(terms_of(fixed))
    widths = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        name = restored(factor.expr)
        widths[factor] = width_of(factor, records)
        if widths[factor] > MAX_LEVELS:
            advice = _advice_for_a_factor(records.get(name, pd.Series([0])))
            raise InputError(f"{_over_the_limit(name, widths[factor], 'levels')} {advice}")
    sizes = {term: math.prod(widths[factor] for factor in term.factors) for term in terms}
    if not sizes:
        return
    widest = max(sizes, key=sizes.__getitem__)
    name = restored(":".join(factor.expr for factor in widest.factors))
    total = sum(sizes.values())
    what = (
        f"A formula of up to {total:,} fixed columns ({sizes[widest]:,} of them for {name}) on "
        f"{len(records):,} observed cells"
    )
    if len(widest.factors) > 1:
        advice = f"Drop that interaction, or if it is of factors make it random: (1|{name})."
    else:
        advice = "Use fewer terms or levels, or fit fewer cells at a time."
    if total > MAX_FIXED_COLUMNS:
        raise InputError(f"{what} is over the limit of {MAX_FIXED_COLUMNS:,} columns. {advice}")
    require_memory(8.0 * _COPIES * total * len(records), what, advice)
