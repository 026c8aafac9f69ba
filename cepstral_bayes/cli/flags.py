"""What the fit command's flags mean together. One that could have no effect is refused."""

from argparse import Namespace
from collections.abc import Mapping, Sequence

from ..errors import InputError
from ..model import FieldModel, method_of, problem_of
from ..regression.formula import columns_used, parse_formula

_ENDS = ("highest", "lowest")
_METHODS_OF = {
    "tune": ("nuts",),
    "target_accept": ("nuts",),
    "no_surrogate": ("nuts",),
    "chains": ("nuts", "laplace"),
}


def chosen_method(given: Namespace) -> str:
    if given.laplace and given.method not in (None, "laplace"):
        raise InputError(f"Choose one of --laplace and --method {given.method}.")
    return "laplace" if given.laplace else given.method or "nuts"


def refuse_idle_flags(given: Namespace) -> None:
    """Those that are plain before any file is read."""
    method = chosen_method(given)
    for name, methods in _METHODS_OF.items():
        value = getattr(given, name)
        if value is not None and value is not False and method not in methods:
            raise InputError(
                f"--{name.replace('_', '-')} has no effect with --method {method}. Leave it out, "
                "or use --method nuts."
            )
    if given.per_site and not given.site:
        raise InputError("--per-site needs sites. Name their column with --site.")
    if given.markers and given.relationship:
        raise InputError("Give --markers or --relationship, not both.")
    if given.related and not (given.markers or given.relationship):
        raise InputError("--related names the group of --markers or --relationship. Give one.")
    if given.close_alleys and given.example:
        raise InputError("The bundled example has no alleys. Leave out --close-alleys.")


def refuse_idle_padding(model: FieldModel, given: Namespace) -> None:
    problem = problem_of(model)
    if given.padding is None or not problem.family.gaussian or given.solver == "torus":
        return
    method = method_of(model)
    if not any(method.draw_solver(site, site.observed).torus for site in problem.sites):
        raise InputError(
            "--padding has no effect, for this grid is not solved on a torus. Leave it out, or add "
            "--solver torus."
        )


def best_by_trait(words: Sequence[str], formulas: Mapping[str, str]) -> dict[str, str]:
    """Which end is best for each key of `formulas`, from "lowest" or "lodging=lowest" and so on."""
    asked: dict[str, str] = {}
    for word in words:
        trait, _, end = (part.strip() for part in word.rpartition("="))
        trait, end = trait.strip("`"), end.lower()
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
    """As it is written; or, for log(lodging) and the like, the column that was asked for."""
    response = parse_formula(formula).response
    columns = [name for name in columns_used(f"0 + {response}", None) if name in asked]
    return columns[0] if columns else response.strip("`")
