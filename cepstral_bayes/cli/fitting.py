"""The fit command: one fit for each trait, and the files that it leaves."""

import re
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from ..classical import Fit, estimate
from ..classical.plug_in import plug_in_draws
from ..errors import InputError
from ..model import FieldModel, problem_of
from ..problem.problem import Problem
from ..progress import at_most_cores
from ..report import Report
from ..report.varieties import Tabulation, factors_with, tabulated
from ..seeds import seeded
from .fit_tables import facts_of, paragraphs_of, report_of, side_by_side, with_levels
from .flags import best_by_trait, check_flags, check_padding, chosen_method
from .models import Models
from .outcome import BAD_INPUT, INTERRUPTED, UNCONVERGED, Outcome
from .output import distinct, require_free, safe_name, write, write_csv

FIT = "fit.nc"
_FILES = (FIT, "summary.csv", "overview.png", "report.html")
_OUTLIERS = "outliers.csv"
_TRAITS = "traits.csv"
_CHAINS = 4


class _Trait(NamedTuple):
    formula: str
    best: str  # "highest" or "lowest"
    folder: Path


def _means_files(problem: Problem) -> dict[Tabulation, str]:
    keys = tabulated(problem)
    stems = ["_by_".join(safe_name(name) for name in key if name) for key in keys]
    return {key: f"means_{stem}.csv" for key, stem in zip(keys, distinct(stems), strict=True)}


def _folders(traits: list[str]) -> dict[str, str]:
    """A trait whose name needs no change keeps it, so that it does not depend on the others."""
    ordered = sorted(traits, key=lambda trait: (safe_name(trait) != trait, trait))
    # No folder may take the name of a combined table.
    names = [re.sub(r"(?i)\.(?=csv$)", "_", safe_name(trait)) for trait in ordered]
    return dict(zip(ordered, distinct(names), strict=True))


def _fitted(model: FieldModel, flags: Namespace) -> tuple[xr.DataTree, Fit | None]:
    method = chosen_method(flags)
    if method == "reml":
        fit = estimate(model, "reml")
        _, seed = seeded(flags.seed)
        return plug_in_draws(fit, flags.draws, seed), fit
    settings = {"chains": flags.chains or _CHAINS, "random_seed": flags.seed}
    if method == "laplace":
        return model.laplace(flags.draws, **settings), None
    settings |= {
        "tune": flags.tune,
        "cores": flags.cores,
        "target_accept": flags.target_accept,
    }
    surrogate = False if flags.no_surrogate else None
    return model.sample(flags.draws, **settings, surrogate=surrogate), None


def _fit_one(models: Models, trait: _Trait, flags: Namespace) -> tuple[Outcome, Report | None]:
    earlier, model, folder = len(flags.warnings), models(trait.formula), trait.folder
    problem = problem_of(model)
    factors_with(problem, flags.checks)
    check_padding(model, flags)
    means_files = _means_files(problem)
    if flags.best and not means_files:
        raise InputError(
            "--best ranks varieties or treatments, and the formula has none. Add a term such as "
            "(1|gen), or leave it out."
        )
    names = [*_FILES, *means_files.values(), _OUTLIERS]
    require_free([folder / name for name in names], flags.overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    idata, point = _fitted(model, flags)
    # The draws are the costly part, so they are safe on disk before anything else is tried.
    model.save(idata, folder / FIT, overwrite=flags.overwrite)
    for stale in set(names) - {FIT}:
        (folder / stale).unlink(missing_ok=True)
    if idata.attrs.get("interrupted"):
        text = f"Interrupted. The draws so far are in {folder / FIT}."
        return Outcome(text, {"converged": False, "files": [str(folder / FIT)]}, INTERRUPTED), None
    report = report_of(model, idata, point, models, trait.best, flags)
    write_csv(folder / "summary.csv", report.summary.rename_axis("parameter").reset_index())
    for key, table in report.tables.means.items():
        write_csv(folder / means_files[key], with_levels(table))
    write(folder / "overview.png", report.overview)
    source = f"{flags.file.name if flags.file else flags.example}: {'; '.join(models.how)}"
    write(
        folder / "report.html",
        report.html(source, flags.warnings[: flags.shared] + flags.warnings[earlier:]),
    )
    write_csv(folder / _OUTLIERS, report.outliers)
    facts = facts_of(report) | {"files": [str(folder / name) for name in names]}
    verdict = f"NOT CONVERGED: {'; '.join(report.faults)}." if report.faults else "Converged."
    text = "\n\n".join(
        [*paragraphs_of(report, facts), f"{verdict} Wrote {', '.join(names)} in {folder}"]
    )
    return Outcome(text, facts, UNCONVERGED if report.faults else 0), report


def fit(flags: Namespace) -> Outcome:
    check_flags(flags)
    name = flags.example or (flags.file.stem if flags.file else "")
    numbered = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    folder = flags.out or next(path for path in numbered if not path.exists())
    several = len(set(flags.traits or ())) > 1
    require_free([folder / file for file in ([_TRAITS] if several else _FILES)], flags.overwrite)
    with at_most_cores(flags.cores):
        models = Models(flags)
        flags.shared = len(flags.warnings)  # those of reading, which every trait's report repeats
        best, subfolders = (
            best_by_trait(flags.best or (), models.formulas),
            _folders([*models.formulas]),
        )
        traits = {
            trait: _Trait(formula, best[trait], folder / subfolders[trait] if several else folder)
            for trait, formula in models.formulas.items()
        }
        if several:
            return _fit_each(models, traits, folder, flags)
        (trait,) = traits.values()
        outcome, _ = _fit_one(models, trait, flags)
        return outcome


def _overview(trait: _Trait, report: Report, facts: dict[str, Any]) -> dict[str, Any]:
    """A trait's line in the table of traits."""
    line = {"plots": report.field.count, **{key: facts[key] for key in ("converged", "outliers")}}
    line |= {f"sed {name}": sed for name, sed in facts["sed"].items()}
    line |= {f"heritability {name}": h["mean"] for name, h in facts["heritability"].items()}
    return line | {"best": trait.best, "folder": trait.folder.name}


def _fit_each(models: Models, traits: dict[str, _Trait], folder: Path, flags: Namespace) -> Outcome:
    """A trait that cannot be fitted is reported, and does not stop the others."""
    facts, rows = dict[str, Any](), dict[str, dict[str, Any]]()
    codes, doubts, means = [0], list[str](), dict[str, dict[str, pd.DataFrame]]()
    for name, trait in traits.items():
        try:
            outcome, report = _fit_one(models, trait, flags)
        except InputError as error:
            print(f"error: {name}: {error}", file=sys.stderr)
            facts[name] = rows[name] = {"error": str(error)}
            codes.append(BAD_INPUT)
            continue
        if report is None:
            return outcome
        facts[name], rows[name] = outcome.facts, _overview(trait, report, outcome.facts)
        codes.append(outcome.code)
        doubts += [f"Take care with {name}. {text}" for text in report.boundaries]
        for key, file in _means_files(report.problem).items():
            means.setdefault(file, {})[name] = report.tables.means[key]
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("trait")
    require_free([folder / file for file in means], flags.overwrite)
    for file, tables in means.items():
        write_csv(folder / file, side_by_side(tables))
    write_csv(folder / _TRAITS, table.reset_index())
    files = [_TRAITS, *means]
    wrote = f"Wrote {', '.join(files)} and a folder for each trait in {folder}"
    text = "\n\n".join([table.to_string(float_format="{:.4g}".format), *doubts, wrote])
    code = BAD_INPUT if BAD_INPUT in codes else max(codes)
    return Outcome(text, {"traits": facts, "files": [str(folder / file) for file in files]}, code)
