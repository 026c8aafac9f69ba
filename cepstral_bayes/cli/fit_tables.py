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
from ..report.varieties import NOT_ESTIMABLE, Tabulation, sed_text
from .models import Models
from .output import distinct

_METHOD = ("solver", "method", "solver_error", "exact_evaluations", "sampling_time")
_SHOWN = 10
_COMBINED = ["mean", "difference", "difference_sd", "rank", "plots"]


def report_of(
    model: FieldModel,
    idata: xr.DataTree,
    point: Fit | None,
    models: Models,
    best: str,
    flags: Namespace,
) -> Report:
    """The report of one trait, as the flags ask for it."""
    return Report(model, idata, point, flags.checks, models.places, best)


def with_levels(means: pd.DataFrame) -> pd.DataFrame:
    """The index as the first columns. A factor may be called "mean" or "note", as a column is."""
    names = [f"{name}_level" if name in means.columns else name for name in means.index.names]
    return means.rename_axis(names).reset_index()


def facts_of(report: Report) -> dict[str, Any]:
    """What --json prints of one trait."""
    facts: dict[str, Any] = {"model": repr(report.model), "converged": not report.faults}
    if report.diagnosis is not None:
        facts |= report.diagnosis._asdict()
    attrs, means = report.idata.attrs, report.tables.means
    return facts | {
        "faults": report.faults,
        "seed": report.seed,
        **{key: attrs[key] for key in _METHOD if key in attrs},
        "summary": report.summary,
        "sed": {key.factor: table.attrs["sed"] for key, table in means.items() if not key.by},
        "best": report.tables.best,
        "heritability": report.tables.heritabilities,
        "outliers": len(report.outliers),
        "doubts": [verdict.text for verdict in report.verdicts if not verdict.good],
    }


def _coefficients_of(design: Design, factors: Collection[str]) -> list[str]:
    """The labels, in a summary, of the fixed terms that involve these factors."""
    fixed, columns = set(factors).intersection(design.categories), prior_names(design)
    terms = [term for term in design.fixed_terms if fixed.intersection(term.columns)]
    return [f"beta[{design.terms[i]}]" for term in terms for i in columns[term.name]]


def paragraphs_of(report: Report, facts: dict[str, Any]) -> list[str]:
    def as_text(table: pd.DataFrame) -> str:
        return table.to_string(float_format="{:.4g}".format, na_rep="-")

    # A fixed factor's coefficients are better read as its means.
    hidden = report.summary.index.isin(_coefficients_of(report.problem.design, facts["sed"]))
    parts = [repr(report.model), as_text(report.summary[~hidden])]
    for factor, sed in facts["sed"].items():
        best = report.tables.means[Tabulation(factor)]
        lost = best.index[best["note"] == NOT_ESTIMABLE]
        top = as_text(best.head(_SHOWN).drop(columns="note"))
        order = f"{report.tables.best} first; average SED {sed_text(sed)}"
        parts.append(f"The best of {factor} ({order}):\n{top}")
        if len(lost):
            parts.append(f"The mean of {factor} is not estimable for {some(lost, _SHOWN)}.")
    if facts["heritability"]:
        parts.append(f"Heritability:\n{as_text(pd.DataFrame(facts['heritability']).T)}")
    for verdict in report.verdicts:
        if not verdict.good and verdict is not report.convergence:  # that one has the last word
            parts.append(f"Take care. {verdict.text}")
    return parts


def side_by_side(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each trait's means under its own name, in the order of the first trait's ranks."""
    joined = pd.concat({trait: table[_COMBINED] for trait, table in tables.items()}, axis=1)
    others = [(trait, name) for trait in tables for name in _COMBINED if name != "mean"]
    # Traits may be called "height" and "height rank".
    headings = dict(zip(others, distinct(map(" ".join, others), tables), strict=True))
    return joined.set_axis([headings.get(key, key[0]) for key in joined], axis=1).pipe(with_levels)
