"""The fit command: one fit for each trait, and the files that it leaves."""

import re
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..classical import Fit, estimate
from ..classical.plug_in import plug_in_draws
from ..errors import InputError
from ..inference.fitting import seeded
from ..model import FieldModel, problem_of
from ..report import Report
from ..report.varieties import factors_with, tabulated
from .models import Models
from .output import BAD_INPUT, INTERRUPTED, UNCONVERGED, Outcome, require_free, write, write_csv

FIT = "fit.nc"
_FILES = (FIT, "summary.csv", "overview.png", "report.html")
_OUTLIERS, _TRAITS = "outliers.csv", "traits.csv"
_METHOD = ("solver", "method", "solver_error", "exact_evaluations", "sampling_time")
_SHOWN = 10


def _safe(name: str) -> str:
    return re.sub(r"[^\w.-]+|^\.+", "_", name)


def _means_file(factor: str, by: str | None) -> str:
    return f"means_{_safe(factor)}{f'_by_{_safe(by)}' if by else ''}.csv"


def _fitted(model: FieldModel, given: Namespace) -> tuple[xr.DataTree, Fit | None]:
    settings = {"chains": given.chains, "random_seed": given.seed}
    if given.method == "reml":
        found = estimate(model, "reml")
        return plug_in_draws(found, given.draws, seeded(given.seed)[1]), found
    if given.laplace or given.method == "laplace":
        return model.laplace(given.draws, **settings), None
    settings |= {"tune": given.tune, "cores": given.cores, "target_accept": given.target_accept}
    return model.sample(
        given.draws, **settings, surrogate=False if given.no_surrogate else None
    ), None


def _fit_one(
    models: Models, formula: str, folder: Path, given: Namespace
) -> tuple[Outcome, Report | None]:
    earlier, model = len(given.warnings), models(formula)
    problem = problem_of(model)
    factors_with(problem, given.checks)
    names = [
        *_FILES,
        *(_means_file(*key) for key in tabulated(problem)),
        *[_OUTLIERS] * problem.family.gaussian,
    ]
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
    report = Report(model, idata, point, given.checks, models.places)
    write_csv(folder / "summary.csv", report.summary.rename_axis("parameter").reset_index())
    for key, table in report.tables.means.items():
        write_csv(folder / _means_file(*key), table.reset_index())
    write(folder / "overview.png", report.overview)
    source = f"{given.file.name if given.file else given.example}: {'; '.join(models.how)}"
    write(
        folder / "report.html",
        report.html(source, given.warnings[: given.shared] + given.warnings[earlier:]),
    )
    if report.outliers is not None:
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
        "heritability": report.tables.heritabilities,
        "outliers": None if report.outliers is None else len(report.outliers),
        "doubts": [text for good, text in report.verdicts if not good],
        "files": [str(folder / name) for name in names],
    }
    verdict = f"NOT CONVERGED: {'; '.join(report.faults)}." if report.faults else "Converged."
    text = "\n\n".join([*_told(report, facts), f"{verdict} Wrote {', '.join(names)} in {folder}"])
    return Outcome(text, facts, UNCONVERGED if report.faults else 0), report


def _told(report: Report, facts: dict[str, Any]) -> list[str]:
    def shown(table: pd.DataFrame) -> str:
        return table.to_string(float_format="{:.4g}".format)

    # A fixed factor's coefficients are better read as its means.
    levels = "|".join(map(re.escape, facts["sed"])) or "$^"
    parts = [
        repr(report.model),
        shown(report.summary.filter(regex=rf"^(?!beta\[.*({levels})\)?\[)", axis=0)),
    ]
    for factor, sed in facts["sed"].items():
        best = report.tables.means[factor, None].head(_SHOWN).drop(columns="note")
        parts.append(f"The best of {factor} (average SED {sed:.4g}):\n{shown(best)}")
    parts += [f"Heritability:\n{shown(pd.DataFrame(facts['heritability']).T)}"] * bool(
        facts["heritability"]
    )
    return parts + [f"Take care. {text}" for text in facts["doubts"][bool(report.faults) :]]


def fit(given: Namespace) -> Outcome:
    name = given.example or (given.file.stem if given.file else "")
    numbered = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    folder = given.out or next(path for path in numbered if not path.exists())
    if given.laplace and given.method == "reml":
        raise InputError("Choose one of --laplace and --method reml.")
    several = len(set(given.traits or ())) > 1
    require_free([folder / file for file in ([_TRAITS] if several else _FILES)], given.overwrite)
    models = Models(given)
    given.shared = len(given.warnings)  # those of reading, which every trait's report repeats
    if several:
        return _fit_each(models, folder, given)
    return _fit_one(models, next(iter(models.formulas.values())), folder, given)[0]


def _fit_each(models: Models, folder: Path, given: Namespace) -> Outcome:
    """A trait that cannot be fitted is reported, and does not stop the others."""
    facts, rows = dict[str, Any](), dict[str, dict[str, Any]]()
    codes, means = [0], dict[str, list[pd.DataFrame]]()
    for trait, formula in models.formulas.items():
        try:
            outcome, report = _fit_one(models, formula, folder / _safe(trait), given)
        except InputError as error:
            print(f"error: {trait}: {error}", file=sys.stderr)
            facts[trait] = rows[trait] = {"error": str(error)}
            codes.append(BAD_INPUT)
            continue
        if report is None:
            return outcome
        facts[trait], codes = outcome.facts, [*codes, outcome.code]
        rows[trait] = {
            "plots": report.field.count,
            **{k: outcome.facts[k] for k in ("converged", "outliers")},
        }
        rows[trait] |= {f"sed {name}": sed for name, sed in outcome.facts["sed"].items()}
        rows[trait] |= {
            f"heritability {n}": h["mean"] for n, h in outcome.facts["heritability"].items()
        }
        for key, table in report.tables.means.items():
            kept = table[["mean", "difference", "difference_sd", "rank", "plots"]]
            named = kept.add_prefix(f"{trait} ").rename(columns={f"{trait} mean": trait})
            means.setdefault(_means_file(*key), []).append(named)
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("trait")
    require_free([folder / name for name in means], given.overwrite)
    for name, parts in means.items():
        write_csv(folder / name, pd.concat(parts, axis=1).reset_index())
    write_csv(folder / _TRAITS, table.reset_index())
    files = [_TRAITS, *means]
    text = table.to_string(float_format="{:.4g}".format)
    text += f"\n\nWrote {', '.join(files)} and a folder for each trait in {folder}"
    code = BAD_INPUT if BAD_INPUT in codes else max(codes)
    return Outcome(text, {"traits": facts, "files": [str(folder / name) for name in files]}, code)
