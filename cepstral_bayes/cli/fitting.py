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
from ..regression.labels import some
from ..report import Report
from ..report.varieties import NOT_ESTIMABLE, factors_with, sed_text, tabulated
from ..seeds import seeded
from .flags import best_by_trait, check_flags, check_padding, chosen_method
from .models import Models
from .outcome import BAD_INPUT, INTERRUPTED, UNCONVERGED, Outcome
from .output import distinct, require_free, safe_name, write, write_csv

FIT = "fit.nc"
_FILES = (FIT, "summary.csv", "overview.png", "report.html")
_OUTLIERS, _TRAITS = "outliers.csv", "traits.csv"
_METHOD = ("solver", "method", "solver_error", "exact_evaluations", "sampling_time")
_SHOWN = 10
_CHAINS = 4
_COMBINED = ["mean", "difference", "difference_sd", "rank", "plots"]


class _Trait(NamedTuple):
    formula: str
    best: str  # "highest" or "lowest"
    folder: Path


def _means_files(problem: Problem) -> dict[tuple[str, str | None], str]:
    keys = tabulated(problem)
    stems = ["_by_".join(safe_name(name) for name in key if name) for key in keys]
    return {key: f"means_{stem}.csv" for key, stem in zip(keys, distinct(stems), strict=True)}


def _folders(traits: list[str]) -> dict[str, str]:
    """A trait whose name needs no change keeps it, so that it does not depend on the others."""
    ordered = sorted(traits, key=lambda trait: (safe_name(trait) != trait, trait))
    # No folder may take the name of a combined table.
    names = [re.sub(r"(?i)\.(?=csv$)", "_", safe_name(trait)) for trait in ordered]
    return dict(zip(ordered, distinct(names), strict=True))


def _fitted(model: FieldModel, given: Namespace) -> tuple[xr.DataTree, Fit | None]:
    method = chosen_method(given)
    if method == "reml":
        found = estimate(model, "reml")
        return plug_in_draws(found, given.draws, seeded(given.seed)[1]), found
    settings = {"chains": given.chains or _CHAINS, "random_seed": given.seed}
    if method == "laplace":
        return model.laplace(given.draws, **settings), None
    settings |= {"tune": given.tune, "cores": given.cores, "target_accept": given.target_accept}
    surrogate = False if given.no_surrogate else None
    return model.sample(given.draws, **settings, surrogate=surrogate), None


def _fit_one(models: Models, trait: _Trait, given: Namespace) -> tuple[Outcome, Report | None]:
    earlier, model, folder = len(given.warnings), models(trait.formula), trait.folder
    problem = problem_of(model)
    factors_with(problem, given.checks)
    check_padding(model, given)
    means_files = _means_files(problem)
    if given.best and not means_files:
        raise InputError(
            "--best ranks varieties or treatments, and the formula has none. Add a term such as "
            "(1|gen), or leave it out."
        )
    names = [*_FILES, *means_files.values(), _OUTLIERS]
    require_free([folder / name for name in names], given.overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    idata, point = _fitted(model, given)
    # The draws are the costly part, so they are safe on disk before anything else is tried.
    model.save(idata, folder / FIT, overwrite=given.overwrite)
    for stale in names[1:]:
        (folder / stale).unlink(missing_ok=True)
    if idata.attrs.get("interrupted"):
        text = f"Interrupted. The draws so far are in {folder / FIT}."
        return Outcome(text, {"converged": False, "files": [str(folder / FIT)]}, INTERRUPTED), None
    report = Report(model, idata, point, given.checks, models.places, trait.best)
    report.heed(given.warnings[earlier:])
    write_csv(folder / "summary.csv", report.summary.rename_axis("parameter").reset_index())
    for key, table in report.tables.means.items():
        write_csv(folder / means_files[key], table.reset_index())
    write(folder / "overview.png", report.overview)
    source = f"{given.file.name if given.file else given.example}: {'; '.join(models.how)}"
    write(
        folder / "report.html",
        report.html(source, given.warnings[: given.shared] + given.warnings[earlier:]),
    )
    write_csv(folder / _OUTLIERS, report.outliers)
    facts = {
        "model": repr(model),
        "converged": not report.faults,
        **report.diagnosis,
        "faults": report.faults,
    }
    facts |= {
        "seed": report.seed,
        **{key: idata.attrs[key] for key in _METHOD if key in idata.attrs},
    }
    facts |= {
        "summary": report.summary,
        "sed": {
            key[0]: table.attrs["sed"] for key, table in report.tables.means.items() if not key[1]
        },
        "best": trait.best,
        "heritability": report.tables.heritabilities,
        "outliers": len(report.outliers),
        "doubts": [text for good, text in report.verdicts if not good],
        "files": [str(folder / name) for name in names],
    }
    verdict = f"NOT CONVERGED: {'; '.join(report.faults)}." if report.faults else "Converged."
    text = "\n\n".join([*_told(report, facts), f"{verdict} Wrote {', '.join(names)} in {folder}"])
    return Outcome(text, facts, UNCONVERGED if report.faults else 0), report


def _told(report: Report, facts: dict[str, Any]) -> list[str]:
    def shown(table: pd.DataFrame) -> str:
        return table.to_string(float_format="{:.4g}".format, na_rep="-")

    # A fixed factor's coefficients are better read as its means.
    levels = "|".join(map(re.escape, facts["sed"])) or "$^"
    parts = [
        repr(report.model),
        shown(report.summary.filter(regex=rf"^(?!beta\[.*({levels})\)?\[)", axis=0)),
    ]
    for factor, sed in facts["sed"].items():
        best = report.tables.means[factor, None]
        lost = best.index[best["note"] == NOT_ESTIMABLE]
        top = shown(best.head(_SHOWN).drop(columns="note"))
        order = f"{report.tables.best} first; average SED {sed_text(sed)}"
        parts.append(f"The best of {factor} ({order}):\n{top}")
        if len(lost):
            parts.append(f"The mean of {factor} is not estimable for {some(lost, _SHOWN)}.")
    parts += [f"Heritability:\n{shown(pd.DataFrame(facts['heritability']).T)}"] * bool(
        facts["heritability"]
    )
    return parts + [f"Take care. {text}" for text in facts["doubts"][bool(report.faults) :]]


def fit(given: Namespace) -> Outcome:
    check_flags(given)
    name = given.example or (given.file.stem if given.file else "")
    numbered = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    folder = given.out or next(path for path in numbered if not path.exists())
    several = len(set(given.traits or ())) > 1
    require_free([folder / file for file in ([_TRAITS] if several else _FILES)], given.overwrite)
    with at_most_cores(given.cores):
        models = Models(given)
        given.shared = len(given.warnings)  # those of reading, which every trait's report repeats
        best, own = best_by_trait(given.best or (), models.formulas), _folders([*models.formulas])
        traits = {
            trait: _Trait(formula, best[trait], folder / own[trait] if several else folder)
            for trait, formula in models.formulas.items()
        }
        if several:
            return _fit_each(models, traits, folder, given)
        return _fit_one(models, next(iter(traits.values())), given)[0]


def _overview(trait: _Trait, report: Report, facts: dict[str, Any]) -> dict[str, Any]:
    """A trait's line in the table of traits."""
    line = {"plots": report.field.count, **{key: facts[key] for key in ("converged", "outliers")}}
    line |= {f"sed {name}": sed for name, sed in facts["sed"].items()}
    line |= {f"heritability {name}": h["mean"] for name, h in facts["heritability"].items()}
    return line | {"best": trait.best, "folder": trait.folder.name}


def _side_by_side(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each trait's means under its own name, in the order of the first trait's ranks."""
    joined = pd.concat({trait: table[_COMBINED] for trait, table in tables.items()}, axis=1)
    others = [(trait, name) for trait in tables for name in _COMBINED if name != "mean"]
    # Traits may be called "height" and "height rank".
    headings = dict(zip(others, distinct(map(" ".join, others), tables), strict=True))
    return joined.set_axis([headings.get(key, key[0]) for key in joined], axis=1).reset_index()


def _fit_each(models: Models, traits: dict[str, _Trait], folder: Path, given: Namespace) -> Outcome:
    """A trait that cannot be fitted is reported, and does not stop the others."""
    facts, rows = dict[str, Any](), dict[str, dict[str, Any]]()
    codes, doubts, means = [0], list[str](), dict[str, dict[str, pd.DataFrame]]()
    for name, trait in traits.items():
        try:
            outcome, report = _fit_one(models, trait, given)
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
    require_free([folder / file for file in means], given.overwrite)
    for file, tables in means.items():
        write_csv(folder / file, _side_by_side(tables))
    write_csv(folder / _TRAITS, table.reset_index())
    files = [_TRAITS, *means]
    wrote = f"Wrote {', '.join(files)} and a folder for each trait in {folder}"
    text = "\n\n".join([table.to_string(float_format="{:.4g}".format), *doubts, wrote])
    code = BAD_INPUT if BAD_INPUT in codes else max(codes)
    return Outcome(text, {"traits": facts, "files": [str(folder / file) for file in files]}, code)
