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
from ..inference.fitting import require_room
from ..model import FieldModel, problem_of
from ..problem.problem import Problem
from ..progress import at_most_cores
from ..report import Report
from ..report.varieties import Tabulation, factors_with, tabulated
from ..seeds import seeded
from .fit_tables import facts_of, paragraphs_of, report_of, side_by_side, with_levels
from .flags import best_by_trait, check_flags, check_padding, chosen_method
from .folders import FIT, ResultsFolder
from .models import Models
from .outcome import BAD_INPUT, INTERRUPTED, UNCONVERGED, Outcome, with_notes
from .output import as_csv, distinct, require_apart, require_free_files, safe_name

_FILES = (FIT, "summary.csv", "overview.png", "report.html")
_OUTLIERS = "outliers.csv"
_TRAITS = "traits.csv"
_CHAINS = 4


class _Trait(NamedTuple):
    """One response to fit, and where its results go."""

    formula: str
    best: str  # "highest" or "lowest"
    subfolder: Path  # of the results; "." if there is only one trait


def _means_files(problem: Problem) -> dict[Tabulation, str]:
    keys = tabulated(problem)
    stems = ["_by_".join(safe_name(name) for name in key if name) for key in keys]
    return {key: f"means_{stem}.csv" for key, stem in zip(keys, distinct(stems), strict=True)}


def _folders(traits: list[str]) -> dict[str, str]:
    """Give each trait a safe and distinct name for its folder.

    A trait whose name needs no change keeps it, so that it does not depend on the other traits.
    """
    ordered = sorted(traits, key=lambda trait: (safe_name(trait) != trait, trait))
    # No folder may take the name of a combined table.
    names = [re.sub(r"(?i)\.(?=csv$)", "_", safe_name(trait)) for trait in ordered]
    return dict(zip(ordered, distinct(names), strict=True))


def _fitted(model: FieldModel, flags: Namespace) -> tuple[xr.DataTree, Fit | None]:
    """Fit by the chosen method. Return the draws, and for REML the point estimate too."""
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


def _fit_one(
    models: Models, trait: _Trait, results: ResultsFolder, flags: Namespace
) -> tuple[Outcome, Report | None]:
    """Fit one trait and write its files. The report is None if sampling was interrupted."""
    earlier = len(flags.warnings)
    model = models(trait.formula)
    folder = results.path / trait.subfolder
    problem = problem_of(model)
    factors_with(problem, flags.checks)
    check_padding(model, flags)
    if chosen_method(flags) == "reml":  # The other methods check their own draws.
        require_room(problem, flags.draws, chains=1)
    means_files = _means_files(problem)
    if flags.best and not means_files:
        raise InputError(
            "--best ranks varieties or treatments, and the formula has none. Add a term such as "
            "(1|gen), or leave it out."
        )
    names = [*_FILES, *means_files.values(), _OUTLIERS]
    files = [folder / name for name in names]
    require_apart(files, [flags.file, flags.markers, flags.relationship])
    require_free_files(files, flags.overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    idata, point = _fitted(model, flags)
    # The draws are the costly part, so they are safe on disk before anything else is tried.
    draws = results.save_draws(model, idata, folder)
    if idata.attrs.get("interrupted"):
        text = f"Interrupted. The draws so far are in {draws}."
        return Outcome(text, {"converged": False, "files": [str(draws)]}, INTERRUPTED), None
    try:
        report = report_of(model, idata, point, models, trait.best, flags)
        source = f"{flags.file.name if flags.file else flags.example}: {'; '.join(models.how)}"
        page = report.html(source, flags.warnings[: flags.shared] + flags.warnings[earlier:])
        contents = {
            "summary.csv": as_csv(report.summary.rename_axis("parameter").reset_index()),
            "overview.png": report.overview,
            "report.html": page.encode(errors="replace"),
            _OUTLIERS: as_csv(report.outliers),
        }
        for key, table in report.tables.means.items():
            contents[means_files[key]] = as_csv(with_levels(table))
        results.write(folder, contents, draws)
    except BaseException as error:
        error.add_note(f"the new draws are in {draws}")
        raise
    facts = facts_of(report) | {"files": list(map(str, files))}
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
    first_files = [_TRAITS] if several else _FILES
    require_apart([folder / file for file in first_files], [flags.file])
    require_free_files([folder / file for file in first_files], flags.overwrite)
    results = ResultsFolder(folder, flags.overwrite)
    with at_most_cores(flags.cores):
        models = Models(flags)
        flags.shared = len(flags.warnings)  # Every trait's report repeats the reader's warnings.
        best = best_by_trait(flags.best or (), models.formulas)
        subfolders = _folders([*models.formulas])
        traits = {
            trait: _Trait(formula, best[trait], Path(subfolders[trait] if several else "."))
            for trait, formula in models.formulas.items()
        }
        if several:
            with results.progress_noted():
                outcome = _fit_each(models, traits, results, flags)
        else:
            (trait,) = traits.values()
            outcome, _ = _fit_one(models, trait, results, flags)
    # A run that was cut short, or that failed for a trait, has not taken the earlier one's place.
    earlier = results.settle_earlier(remove=outcome.code in (0, UNCONVERGED))
    return outcome._replace(facts=outcome.facts | earlier).with_reading(models.how)


def _overview(trait: _Trait, report: Report, facts: dict[str, Any]) -> dict[str, Any]:
    """A trait's line in the table of traits."""
    line = {"plots": report.field.count, **{key: facts[key] for key in ("converged", "outliers")}}
    line |= {f"sed {name}": sed for name, sed in facts["sed"].items()}
    line |= {f"heritability {name}": h["mean"] for name, h in facts["heritability"].items()}
    return line | {"best": trait.best, "folder": trait.subfolder.name}


def _fit_each(
    models: Models, traits: dict[str, _Trait], results: ResultsFolder, flags: Namespace
) -> Outcome:
    """Fit every trait, and write the tables that combine them.

    A trait that cannot be fitted is reported, and does not stop the others.
    """
    folder = results.path
    facts = dict[str, Any]()
    rows = dict[str, dict[str, Any]]()
    codes = [0]
    doubts = list[str]()
    means = dict[str, dict[str, pd.DataFrame]]()
    for name, trait in traits.items():
        try:
            outcome, report = _fit_one(models, trait, results, flags)
        except InputError as error:
            print(f"error: {name}: {with_notes(str(error), error)}", file=sys.stderr)
            facts[name] = rows[name] = {"error": str(error)}
            codes.append(BAD_INPUT)
            continue
        if report is None:
            return outcome
        facts[name] = outcome.facts
        rows[name] = _overview(trait, report, outcome.facts)
        codes.append(outcome.code)
        doubts += [f"Take care with {name}. {text}" for text in report.boundaries]
        for key, file in _means_files(report.problem).items():
            means.setdefault(file, {})[name] = report.tables.means[key]
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("trait")
    require_free_files([folder / file for file in means], flags.overwrite)
    contents = {file: as_csv(side_by_side(tables)) for file, tables in means.items()}
    results.write(folder, contents | {_TRAITS: as_csv(table.reset_index())})
    files = [_TRAITS, *means]
    wrote = f"Wrote {', '.join(files)} and a folder for each trait in {folder}"
    text = "\n\n".join([table.to_string(float_format="{:.4g}".format), *doubts, wrote])
    code = BAD_INPUT if BAD_INPUT in codes else max(codes)
    return Outcome(text, {"traits": facts, "files": [str(folder / file) for file in files]}, code)
