"""What is set aside before a new model is built. A saved fit holds only what was kept."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..data.limits import MAX_LEVELS
from ..errors import DataWarning, warn
from ..regression.formula import CorrelatedTerm, ParsedFormula, columns_used, require_column
from ..regression.groups import level_factors, related_name
from ..regression.kinship import checked, with_names
from ..regression.labels import levels_in, some
from ..regression.sites import Site
from .problem import Problem

# If a site's sd is under this share of the others' sd, each of its plots has 25 times their weight.
_NARROW = 0.2
_FEWEST_REPEATS = 3  # replicated levels whose plots agree exactly; fewer may do so by chance


def usable_relationships(
    relationship: Mapping[str, object], parsed: ParsedFormula, table: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The user's relationships, checked.

    A matrix that is too large is cut down to the sown levels, which gives them the very same fit.
    """
    if not relationship:
        return {}
    usable = {}
    measured = table.dropna(subset=columns_used(f"0 + {parsed.response}", table.columns))
    for name, given in relationship.items():
        matrix = with_names(given, name)
        terms = [term for term in parsed.groups if related_name(term) == name]
        sown = set()
        copies = 1  # a correlated term has an effect for each level at each site
        for term in terms:
            for factor in term.factors:
                require_column(factor, table.columns)
            sown.update(levels_in(level_factors(term), table))
            if isinstance(term, CorrelatedTerm):
                copies = max(copies, measured[term.factors[0]].nunique())
        in_rows = matrix.index.isin(sown)
        too_large = copies * len(sown.union(matrix.index)) > MAX_LEVELS
        if too_large and in_rows.any() and not in_rows.all():
            warn(
                f"The relationship of {name} has {len(matrix):,} levels, and the limit here is "
                f"{MAX_LEVELS // copies:,}. The {(~in_rows).sum():,} that were not sown are left "
                "out, which changes nothing for the rest. To predict some of them, pass a matrix "
                "of only those and the sown ones.",
                DataWarning,
            )
            matrix = matrix.loc[in_rows, matrix.columns.isin(sown)]
        usable[name] = checked(matrix, name)
    return usable


def constant_sites(problem: Problem) -> list[str]:
    """The sites to leave out: with a variance of its own, a constant site's variance would be 0.

    Its plots would then count as exact, and erase every difference that the other sites show. This
    also warns of the constant sites, and of any site that is nearly constant.
    """
    if len(problem.sites) < 2 or not problem.family.continuous:
        return []
    responses = {str(site.name): site.response[site.observed] for site in problem.sites}
    sds = {name: values.std() for name, values in responses.items() if len(values) > 1}
    constant = [name for name in sds if np.ptp(responses[name]) == 0]
    varying = {name: sd for name, sd in sds.items() if name not in constant}
    if not varying:
        return []
    if constant:
        if problem.per_site:
            outcome = "With a variance of its own it would outweigh all others, so it is left out."
        else:
            outcome = "It shrinks the differences and the shared variance. Consider leaving it out."
        warn(
            f"At site {some(constant)} every plot has the same {problem.response_name}. {outcome}",
            DataWarning,
        )
    if not problem.per_site:
        return []
    for site in problem.sites:
        if site.name in varying and (finding := _why_too_exact(site, varying)):
            warn(
                f"At site {site.name} {finding}. With a variance of its own, that site will decide "
                "any effect that the sites share. Leave it out, or let effects differ by site, as "
                "(us(site)|gen) does.",
                DataWarning,
            )
    return constant


def _why_too_exact(site: Site, sds: Mapping[str, float]) -> str | None:
    """A phrase that says why a site's response seems too exact, or None if it does not.

    `sds` holds the sd of the response at each site.
    """
    response = site.design.parsed.response.replace("`", "")
    others = [sd for name, sd in sds.items() if name != site.name]
    if others and (sd := sds[str(site.name)]) < _NARROW * np.median(others):
        return f"the sd of {response} is {sd:.3g}, against {np.median(others):.3g} at the others"
    cells = site.cells[site.observed.ravel()]
    values = pd.Series(site.response[site.observed], cells.index)
    for factor in site.design.factors:
        by_level = values.groupby(cells[factor], observed=True)
        if (by_level.size() > 1).sum() >= _FEWEST_REPEATS and by_level.nunique().max() == 1:
            return f"the plots of each level of {factor} all have the same {response}"
    return None
