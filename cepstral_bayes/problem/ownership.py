"""Which columns describe a variety, and which are the conditions that it was grown in.

A variety's mean keeps the effects of its *own* columns, and is adjusted for all others. A column
that varies within a level is always adjusted for. A column that is constant within each level may
be of either kind: a family is constant, and so is the nursery that each line was sown in. The data
cannot always tell, so each decision carries its reason, and a user's `own` replaces them all. The
table of rules is in docs/trials.md.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from ..data.names import names_layout, names_varieties
from ..errors import DataWarning, InputError, warn
from ..regression.design import covariates
from ..regression.formula import columns_used
from ..regression.labels import level_labels, some
from .problem import Problem

# Each of these is matched against the separate words of a column's name.
_CONDITIONS = re.compile(
    "(nursery|nurseries|trial|set|batch|tray|bench|pot|plot|block|blk|rep|site|env|field|year|"
    "season|harvest|harvester|sowing|planting|date|operator|scorer|soil|border|edge|damage|"
    "damaged|stand|gap|bird|hail|flood|flooded|weed)s?"
)
_DESCENT_OR_STATUS = re.compile(
    "(family|families|fam|cross|pedigree|parent|female|male|mother|father|dam|sire|tester|"
    "population|pop|subpop|subpopulation|provenance|species|pc|check|chk|control|new)s?"
)
_COMPONENT = re.compile("pc")  # a principal component of the markers
_CHARACTER = re.compile("(maturity|habit|market|ploidy|allele|gene|qtl|snp|marker|haplotype)s?")
# These words only qualify a name, as in family_id, and do not change what kind of column it is.
_QUALIFIER = re.compile(
    "(no|nr|num|number|id|code|name|label|group|type|class|status|flag|f|a|b|is|of|or|vs|sub|main|"
    "whole|incomplete|half|full|sib|line|entry|variety|gen|genotype|seed|pollen|plant|yield|test|"
    "breeding|score|count)s?"
)
# With these a word of descent means something else, as in plant_population or check_distance.
_AMOUNT = re.compile("(density|rate|seeding|ha|acre|spacing|distance|dist|slope)s?")
_POPULATION = re.compile("(population|pop)s?")
_PLANT = re.compile("plants?")
# With these a word of conditions tells of a line's past, as in release_date or crossing_block.
_HISTORY = re.compile("crossing|release|released|registration|origin|selection")
# A column may have been meant to be constant if no larger share of the plots disagrees with it.
_MOST_STRAY_PLOTS = 0.05
# The checks of an augmented trial are a small share of its entries.
_MOST_CHECKS = 0.25

Names = str | Sequence[str]


class Decision(NamedTuple):
    """What becomes of a column that is constant within each level of a factor."""

    own: bool
    reason: str
    doubtful: bool = False


class Ownership(NamedTuple):
    """The columns of a model, as the means of one factor treat them."""

    factor: str
    adjusted_for: list[str]
    decisions: dict[str, Decision]  # for the columns that are constant within each level
    nearly_own: dict[str, str]  # for each column that is nearly so, the levels in which it varies

    @property
    def own(self) -> list[str]:
        return [name for name, decision in self.decisions.items() if decision.own]

    @property
    def reasons(self) -> dict[str, str]:
        reasons = {name: decision.reason for name, decision in self.decisions.items()}
        for name, levels in self.nearly_own.items():
            reasons[name] = f"it varies within {self.factor} {levels}"
        return reasons

    def warn_of_doubts(self) -> None:
        """Warn of each decision that was a guess, and of each column that may be mistyped."""
        for name, levels in self.nearly_own.items():
            warn(
                f"{name!r} varies within {self.factor} {levels}, and within no other level. So its "
                "effect is taken out of every level's mean. If it describes the levels, as a "
                "family does, mend those records and fit again. If it is a nuisance, "
                f"{_advice(self.own)}.",
                DataWarning,
            )
        for name, decision in self.decisions.items():
            if not decision.doubtful:
                continue
            others = [other for other in self.own if other != name]
            if decision.own:
                taken = "its effect is counted as part of each level's own mean, as a family's is"
                overrule = f"If it is a nuisance, such as a place or a date, {_advice(others)}"
            else:
                taken = "the means are adjusted for it, as for a nursery or for damage"
                overrule = f"If it describes the levels themselves, {_advice([*others, name])}"
            warn(
                f"{name!r} is constant within each level of {self.factor}, and {taken}. "
                f"{overrule}. Giving own= either way silences this warning.",
                DataWarning,
            )


def _advice(own: list[str]) -> str:
    return f"pass own={own} (--own {' '.join(own) or 'with no name'})"


def observed_cells(problem: Problem) -> pd.DataFrame:
    return pd.concat([site.cells[site.observed.ravel()] for site in problem.sites])


def constant_within(table: pd.DataFrame, factor: str) -> list[str]:
    """The other columns that have one value in each of a factor's levels."""
    counts = table.groupby(factor, observed=True).nunique().max()
    return [str(name) for name, count in counts.items() if count <= 1]


def ownership_of(problem: Problem, factor: str, own: Names | None = None) -> Ownership:
    """Decide which columns are the factor's own, and which its means are adjusted for.

    The user's `own` decides if it is given. Otherwise the design and the columns' names do.
    """
    cells = observed_cells(problem)
    columns = [name for name in covariates(problem.design.parsed, cells.columns) if name != factor]
    constant = constant_within(cells[[factor, *columns]], factor)
    nearly_own = {}
    if own is None:
        evidence = _DesignEvidence(problem, cells, factor)
        decisions = {name: evidence.decision(name) for name in constant}
        for name in columns:
            if name not in constant and (levels := evidence.mistyped_levels(name)):
                nearly_own[name] = some(levels)
    else:
        asked = _checked(own, cells, factor, columns, constant)
        decisions = {name: Decision(name in asked, "as was asked") for name in constant}
    kept = [name for name, decision in decisions.items() if decision.own]
    others = dict.fromkeys([*columns, *problem.site_columns])
    adjusted_for = [name for name in others if name not in (factor, *kept)]
    return Ownership(factor, adjusted_for, decisions, nearly_own)


def _checked(
    own: Names, cells: pd.DataFrame, factor: str, columns: list[str], constant: list[str]
) -> list[str]:
    """The user's `own` as a list. Each name must be a column that is constant within levels."""
    if isinstance(own, str):
        own = [own]
    if isinstance(own, dict) or not pd.api.types.is_list_like(own):
        raise InputError(f'own is a list of columns, such as ["family"], or []; got {own!r}.')
    asked = [str(name).strip("`") for name in own if name != factor]
    for name in asked:
        if name not in columns:
            raise InputError(
                f"own names {name!r}, which is not on the right of the formula. The columns that "
                f"are constant within each level of {factor} are {constant or 'none'}."
            )
        if name not in constant:
            counts = cells.groupby(factor, observed=True)[name].nunique()
            raise InputError(
                f"own names {name!r}, but it varies within {factor} "
                f"{some(counts.index[counts > 1], 3)}, so it cannot be a level's own. Mend those "
                "records, or leave it out."
            )
    return asked


def _words(name: str) -> list[str]:
    """The words of a name, split at punctuation, digits, or a capital after a small letter."""
    return [word.lower() for word in re.split(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", name) if word]


def _has_word(pattern: re.Pattern[str], name: str) -> bool:
    return any(pattern.fullmatch(word) for word in _words(name))


def _says_only(pattern: re.Pattern[str], name: str) -> bool:
    """Whether a name has such a word, and no other that could change its meaning."""
    others = [word for word in _words(name) if not pattern.fullmatch(word)]
    return _has_word(pattern, name) and all(map(_QUALIFIER.fullmatch, others))


def _names_an_amount(name: str) -> bool:
    of_plants = _has_word(_PLANT, name) and _has_word(_POPULATION, name)
    return of_plants or _has_word(_AMOUNT, name)


class _DesignEvidence:
    """What a trial says of the columns that are constant within each level of a factor."""

    def __init__(self, problem: Problem, cells: pd.DataFrame, factor: str) -> None:
        self._problem = problem
        self._design = problem.design
        self._factor = factor
        self._cells = cells
        self._levels = cells.drop_duplicates(factor)
        first_plots = ~cells.duplicated(factor).to_numpy()
        self._replicated = cells.duplicated(factor, keep=False).to_numpy()[first_plots]

    def decision(self, name: str) -> Decision:
        """Whether this column is the factor's own. The first rule that applies decides."""
        if name in ("row", "col", *self._problem.sites[0].grid.coords):
            return Decision(False, "it is a coordinate")
        is_factor = name in self._design.factors
        if self._is_layout(self._factor):
            if is_factor or self._replicated.any():
                return Decision(True, f"{self._factor} is nested in it")
            return Decision(False, "it was measured on single plots")
        if self._is_layout(name):
            return Decision(False, "it tells where or when a plot was sown")
        return (
            self._by_name(name)
            or self._by_structure(name)
            or self._by_part_of_name(name)
            or self._by_replicates(name)
        )

    def mistyped_levels(self, name: str) -> list[str]:
        """The few levels in which a column varies, if it would otherwise be the factor's own."""
        factor = self._factor
        cells = self._cells
        # Blocks and parents hold several varieties, so other columns rightly vary within them.
        is_a_parent = _has_word(_DESCENT_OR_STATUS, factor) and not names_varieties(factor)
        is_finer = name in self._design.factors and cells[name].nunique() > len(self._levels)
        if self._is_layout(factor) or is_a_parent or is_finer:
            return []
        counts = cells.groupby([factor, name], observed=True).size().groupby(factor, observed=True)
        plots = counts.sum()
        strays = plots - counts.max()
        varying = plots.index[strays > 0]
        is_rare = strays.sum() <= max(2, _MOST_STRAY_PLOTS * len(cells))
        if not is_rare or 2 * len(varying) > (plots > 1).sum():
            return []
        others = _DesignEvidence(self._problem, cells[~cells[factor].isin(varying)], factor)
        decision = others.decision(name)
        # Checks have more plots than the rest, and are sown in every greenhouse on purpose.
        are_checks = (plots[varying] > plots.median()).all()
        if not decision.own or (decision.doubtful and are_checks):
            return []
        return list(level_labels((factor,), varying.to_frame(index=False)))

    def _is_layout(self, name: str) -> bool:
        return names_layout(name) or name in self._problem.site_columns

    def _is_label(self, name: str) -> bool:
        return name in self._design.factors or self._levels[name].nunique() <= 2

    def _by_name(self, name: str) -> Decision | None:
        of_conditions = _has_word(_CONDITIONS, name)
        of_descent = _has_word(_DESCENT_OR_STATUS, name)
        differs = self._differs_in_replicates(name)
        if of_conditions and not of_descent and not _has_word(_HISTORY, name):
            # A measurement that a level's plots share exactly may be a trait, as heading_date is.
            is_plain = self._is_label(name) and _says_only(_CONDITIONS, name)
            doubtful = differs and not is_plain
            return Decision(False, "its name is that of a growing condition", doubtful)
        # A numeric column tells of descent only if it is an indicator or a principal component.
        is_indicator = self._is_label(name) and self._levels[name].isin([-1, 0, 1, 2]).all()
        is_of_lines = name in self._design.factors or is_indicator or _has_word(_COMPONENT, name)
        if is_of_lines and _says_only(_DESCENT_OR_STATUS, name) and not _names_an_amount(name):
            return Decision(True, "its name is that of a family, a parent or a check")
        if _has_word(_CHARACTER, name) and not of_conditions and differs:
            return Decision(True, "its name is that of an inherited character")
        return None

    def _by_structure(self, name: str) -> Decision | None:
        if name in self._slopes_of_the_factor:
            return Decision(True, f"it multiplies the effects of {self._factor}")
        if self._is_another_name(name):
            return Decision(True, f"it is another name for {self._factor}")
        if self._marks_checks(name):
            return Decision(True, "it tells the few replicated levels from the rest")
        if self._nests_a_fixed_factor(name):
            return Decision(True, f"the formula nests {self._factor} in it")
        return None

    def _by_part_of_name(self, name: str) -> Decision | None:
        """A word of descent among other words is weak evidence."""
        if not _has_word(_DESCENT_OR_STATUS, name) or _has_word(_CONDITIONS, name):
            return None
        if _names_an_amount(name):
            doubtful = self._is_label(name) or self._differs_in_replicates(name)
            return Decision(False, "a guess, since it is named as a rate or a distance", doubtful)
        if self._is_label(name) or _has_word(_COMPONENT, name):
            return Decision(True, "a guess, from one word of its name", doubtful=True)
        return None

    def _by_replicates(self, name: str) -> Decision:
        """The last resort: a guess from whether the replicated levels differ in the column."""
        if self._differs_in_replicates(name):
            return Decision(True, "a guess, since the plots of a level agree in it", doubtful=True)
        if self._replicated.any():
            varies = self._levels[name].nunique() > 1
            return Decision(False, "a guess, since no replicated level differs in it", varies)
        if name in self._design.factors:
            return Decision(True, "a guess, since it groups the levels", doubtful=True)
        return Decision(False, "it was measured on single plots")

    def _differs_in_replicates(self, name: str) -> bool:
        """Whether the column takes more than one value among the replicated levels.

        If it does not, its being constant within levels is no evidence, since any column is
        constant within a level that has one plot.
        """
        return self._levels[name][self._replicated].nunique() > 1

    @cached_property
    def _slopes_of_the_factor(self) -> list[str]:
        """The columns that multiply the factor's effects, as `x` does in (0 + x|gen).

        There are none if no level is replicated, since `x` may then just as well describe a plot.
        """
        terms = [term for term in self._design.groups if term.factors == (self._factor,)]
        slopes = [term.slope for term in terms if term.slope and self._replicated.any()]
        return [name for slope in slopes for name in columns_used(slope, None)]

    def _is_another_name(self, name: str) -> bool:
        if name not in self._design.factors or not self._levels[name].is_unique:
            return False
        return bool(self._replicated.any()) or is_copy(self._levels, name, self._factor)

    def _marks_checks(self, name: str) -> bool:
        """Whether the column tells an augmented trial's few replicated checks from the rest."""
        if not 0 < self._replicated.mean() <= _MOST_CHECKS:
            return False
        of_checks = set(self._levels[name][self._replicated])
        of_others = set(self._levels[name][~self._replicated])
        is_label = name in self._design.factors or len(of_checks | of_others) == 2
        return is_label and len(of_others) == 1 and not of_checks & of_others

    def _nests_a_fixed_factor(self, name: str) -> bool:
        """Whether every fixed term with the factor also has this column.

        That is so in treated/dose, where a dose has no mean apart from its own group.
        """
        terms = [term for term in self._design.fixed_terms if self._factor in term.columns]
        return bool(terms) and all(name in term.columns for term in terms)


def is_copy(table: pd.DataFrame, first: str, second: str) -> bool:
    """Whether two columns have the same labels, as when a factor is copied for a second term."""
    return bool((level_labels((first,), table) == level_labels((second,), table)).all())
