"""What the fit command says of a fit: its report, its printed text and its tables."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import pandas as pd
import xarray as xr

from ..classical import Fit
from ..model import FieldModel
from ..regression.design import Design
from ..regression.labels import some
from ..regression.priors import prior_names
from ..report import Report
from ..report.varieties import NOT_ESTIMABLE, Tabulation, columns_text, sed_text
from .models import Models
from .output import distinct

_METHOD = ("solver", "method", "solver_error", "exact_evaluations", "sampling_time")
_SHOWN = 10
_COMBINED = ["mean", "difference", "difference_sd", "rank", "plots", "expected"]
_OF_COLUMNS = ("adjusted_for", "own")


def report_of(
    model: FieldModel,
    idata: xr.DataTree,
    point: Fit | None,
    models: Models,
    best: str,
    flags: Namespace,
) -> Report:
    """The report of one trait, as the flags ask for it."""
    return Report(model, idata, point, flags.checks, models.places, best, flags.own)


def with_levels(means: pd.DataFrame) -> pd.DataFrame:
    """Lay out a table of means for its file: the levels first, and last what it is adjusted for."""
    return _as_file(means, {key: _listed(means.attrs[key]) for key in _OF_COLUMNS})


def _listed(names: list[str]) -> str:
    return "; ".join(names) or "nothing"


def _as_file(means: pd.DataFrame, remarks: dict[str, str]) -> pd.DataFrame:
    """Turn the levels and the remarks into columns, with headings that do not clash.

    A factor may be called "mean" or "note", as a column is, and a trait may be called "own".
    """
    headings = distinct(remarks, means.columns)
    means = means.assign(**dict(zip(headings, remarks.values(), strict=True)))
    names = [f"{name}_level" if name in means.columns else name for name in means.index.names]
    return means.rename_axis(names).reset_index()


def facts_of(report: Report) -> dict[str, Any]:
    """What --json prints of one trait."""
    facts: dict[str, Any] = {"model": repr(report.model), "converged": not report.faults}
    if report.diagnosis is not None:
        facts |= report.diagnosis._asdict()
    attrs = report.idata.attrs
    means = report.tables.means
    return facts | {
        "faults": report.faults,
        "seed": report.seed,
        **{key: attrs[key] for key in _METHOD if key in attrs},
        "summary": report.summary,
        **{
            name: {key.factor: table.attrs[name] for key, table in means.items() if not key.by}
            for name in ("sed", *_OF_COLUMNS)
        },
        "best": report.tables.best,
        "heritability": report.tables.heritabilities,
        "outliers": len(report.outliers),
        "doubts": [verdict.text for verdict in report.verdicts if not verdict.good],
    }


def _coefficients_of(design: Design, factors: Collection[str]) -> list[str]:
    """The labels, in a summary, of the fixed terms that involve these factors."""
    fixed = set(factors).intersection(design.categories)
    columns = prior_names(design)
    terms = [term for term in design.fixed_terms if fixed.intersection(term.columns)]
    return [f"beta[{design.terms[i]}]" for term in terms for i in columns[term.name]]


def paragraphs_of(report: Report, facts: dict[str, Any]) -> list[str]:
    """The paragraphs that the fit command prints for one trait."""

    def as_text(table: pd.DataFrame) -> str:
        return table.to_string(float_format="{:.4g}".format, na_rep="-")

    # A fixed factor's coefficients are better read as its means.
    hidden = report.summary.index.isin(_coefficients_of(report.problem.design, facts["sed"]))
    parts = [repr(report.model), as_text(report.summary[~hidden])]
    for name, matrix in report.problem.relationship.items():
        if "markers" in matrix.attrs:
            parts.append(f"Markers of {name}: {matrix.attrs['markers']}.")
    for factor, sed in facts["sed"].items():
        best = report.tables.means[Tabulation(factor)]
        lost = best.index[best["note"] == NOT_ESTIMABLE]
        top = as_text(best.head(_SHOWN).drop(columns="note"))
        order = f"{report.tables.best} first; average SED {sed_text(sed)}"
        parts.append(f"The best of {factor} ({order}):\n{top}")
        parts.append(columns_text(best, report.problem))
        if len(lost):
            parts.append(f"The mean of {factor} is not estimable for {some(lost, _SHOWN)}.")
    if facts["heritability"]:
        values = as_text(pd.DataFrame(facts["heritability"]).T)
        parts.append(f"Heritability:\n{values}\n{report.tables.heritability_text}")
    for verdict in report.verdicts:
        if not verdict.good and verdict is not report.convergence:  # that is printed last
            parts.append(f"Take care. {verdict.text}")
    return parts


def side_by_side(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each trait's means under its own name, in the order of the first trait's ranks."""
    chosen = {trait: table.filter(_COMBINED) for trait, table in tables.items()}
    joined = pd.concat(chosen, axis=1)
    others = [(trait, name) for trait, table in chosen.items() for name in table if name != "mean"]
    # Traits may be called "height" and "height rank".
    headings = dict(zip(others, distinct(map(" ".join, others), tables), strict=True))
    joined = joined.set_axis([headings.get(key, key[0]) for key in joined], axis=1)
    return _as_file(joined, {key: _listed_by_trait(tables, key) for key in _OF_COLUMNS})


def _listed_by_trait(tables: dict[str, pd.DataFrame], key: str) -> str:
    """List the columns under `key` once if the traits agree, and otherwise for each trait.

    Traits have their own gaps, so a column may be constant within the levels for only some.
    """
    texts = {trait: _listed(table.attrs[key]) for trait, table in tables.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return " | ".join(f"{trait}: {text}" for trait, text in texts.items())
