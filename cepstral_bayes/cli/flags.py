"""What the fit command's flags mean together. None is silently ignored."""

from argparse import Namespace
from collections.abc import Mapping, Sequence

from ..errors import InputError, warn_of_no_effect
from ..model import FieldModel, method_of, problem_of
from ..regression.formula import columns_used, parse_formula

_ENDS = ("highest", "lowest")
_SAID_BY_THE_MODEL = ("torus", "dense", "levinson")  # The model uses the padding, or warns itself.
_METHODS_OF = {
    "tune": ("nuts",),
    "target_accept": ("nuts",),
    "no_surrogate": ("nuts",),
    "chains": ("nuts", "laplace"),
}


def chosen_method(flags: Namespace) -> str:
    if flags.laplace and flags.method not in (None, "laplace"):
        raise InputError(f"Choose one of --laplace and --method {flags.method}.")
    return "laplace" if flags.laplace else flags.method or "nuts"


def check_flags(flags: Namespace) -> None:
    """Refuse, or warn of, the conflicts between flags that show before any file is read."""
    method = chosen_method(flags)
    for name, methods in _METHODS_OF.items():
        value = getattr(flags, name)
        if value is not None and value is not False and method not in methods:
            warn_of_no_effect(f"--{name.replace('_', '-')}", f"--method {method} has no use for it")
    if flags.weights and flags.average:
        raise InputError(
            "--average would average the weights too. Combine each plot's records yourself, and "
            "add up their weights."
        )
    if flags.markers and flags.relationship:
        raise InputError("Give --markers or --relationship, not both.")
    if flags.related and not (flags.markers or flags.relationship):
        raise InputError("--related names the group of --markers or --relationship. Give one.")
    if flags.close_alleys and flags.example:
        warn_of_no_effect("--close-alleys", "the bundled example has no alleys")


def check_padding(model: FieldModel, flags: Namespace) -> None:
    """Warn if --padding has no effect, because no grid is solved on a torus."""
    problem = problem_of(model)
    if flags.padding is None or not problem.family.gaussian or flags.solver in _SAID_BY_THE_MODEL:
        return
    method = method_of(model)
    if not any(method.draw_solver(site, site.observed).torus for site in problem.sites):
        warn_of_no_effect("--padding", "without --solver torus, this grid is solved exactly")


def best_by_trait(words: Sequence[str], formulas: Mapping[str, str]) -> dict[str, str]:
    """Which end is best for each key of `formulas`, from "lowest" or "lodging=lowest" and so on."""
    asked: dict[str, str] = {}
    for word in words:
        trait, _, end = (part.strip() for part in word.rpartition("="))
        trait = trait.strip("`")
        end = end.lower()
        if end not in _ENDS:
            raise InputError(
                f"--best takes highest or lowest, or TRAIT=lowest for one trait; got {word!r}."
            )
        if asked.setdefault(trait, end) != end:
            raise InputError(f"--best has both highest and lowest for {trait or 'all'}. Keep one.")
    usual = asked.pop("", "highest")
    names = {key: key or _response_name(formula, asked) for key, formula in formulas.items()}
    if unknown := [trait for trait in asked if trait not in names.values()]:
        raise InputError(
            f"--best names {unknown[0]!r}, which is not fitted. The traits are "
            f"{list(names.values())}."
        )
    return {key: asked.get(name, usual) for key, name in names.items()}


def _response_name(formula: str, asked: Mapping[str, str]) -> str:
    """The name by which --best refers to a formula's response.

    For log(lodging) and the like it is the column, if --best names that. Otherwise it is the
    response as written.
    """
    response = parse_formula(formula).response
    columns = [name for name in columns_used(f"0 + {response}", None) if name in asked]
    return columns[0] if columns else response.strip("`")
