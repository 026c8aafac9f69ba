"""The commands that fit, predict, compare and study."""

from argparse import Namespace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import checks, plots, report, studies
from ..data.reading import read_records
from ..errors import InputError
from ..model import FieldModel, load
from ..spectra.serial import parse_spectrum
from .inspection import load_data, responses, streamed
from .output import (
    FAILED_VERDICT,
    INTERRUPTED,
    UNCONVERGED,
    Outcome,
    require_free,
    write,
    write_csv,
)

_FIT = "fit.nc"
_METHOD = ("solver", "method", "solver_error", "exact_evaluations", "sampling_time")
_FILES = (_FIT, "summary.csv", "overview.png", "report.html")


def _model(given: Namespace) -> tuple[FieldModel, list[str]]:
    data, how = load_data(given)
    formula, spectrum = given.formula, given.spectrum
    if given.example:
        formula, spectrum = formula or "grain ~ row + col", spectrum or "Cepstral(2)"
    if formula is None:
        if len(names := responses(data)) != 1:
            raise InputError(
                f'Say what to fit, as in --formula "yield ~ 1". The numeric columns are {names}.'
            )
        formula = f"{names[0] if names[0].isidentifier() else f'`{names[0]}`'} ~ 1"
    lazy = not isinstance(data, pd.DataFrame)
    model = FieldModel(
        formula,
        streamed(data, given) if lazy else data,
        None if spectrum in (None, "default") else parse_spectrum(spectrum),
        row=given.row if lazy else None,
        col=given.col if lazy else None,
        site=given.site[0] if len(given.site or ()) == 1 else given.site,
        shared_spectrum=not given.per_site,
        family=given.family,
        solver=given.solver,
        padding=given.padding,
        trials=int(given.trials) if given.trials and given.trials.isdigit() else given.trials,
    )
    return model, how


def fit(given: Namespace) -> Outcome:
    name = given.example or (given.file.stem if given.file else "")
    numbered = (Path("results", name if n == 1 else f"{name}-{n}") for n in count(1))
    folder = given.out or next(path for path in numbered if not path.exists())
    require_free([folder / file for file in _FILES], given.overwrite)
    model, how = _model(given)
    folder.mkdir(parents=True, exist_ok=True)
    settings = {"chains": given.chains, "random_seed": given.seed}
    if given.laplace:
        idata = model.laplace(given.draws, **settings)
    else:
        idata = model.sample(
            given.draws,
            **settings,
            surrogate=False if given.no_surrogate else None,
            tune=given.tune,
            cores=given.cores,
            target_accept=given.target_accept,
        )
    # The draws are the costly part, so they are safe on disk before anything else is tried.
    model.save(idata, folder / _FIT, overwrite=given.overwrite)
    for stale in _FILES[1:]:
        (folder / stale).unlink(missing_ok=True)
    seed = int(idata.attrs["random_seed"])
    if idata.attrs.get("interrupted"):
        text = f"Interrupted. The draws so far are in {folder / _FIT}."
        return Outcome(text, {"converged": False, "files": [str(folder / _FIT)]}, INTERRUPTED)
    said = report.Report(model, idata)
    table, faults = said.summary, said.faults
    write_csv(folder / "summary.csv", table.rename_axis("parameter").reset_index())
    write(folder / "overview.png", said.overview)
    source = f"{given.file.name if given.file else name}: {'; '.join(how)}"
    write(folder / "report.html", said.html(source, given.warnings))
    verdict = f"NOT CONVERGED: {'; '.join(faults)}." if faults else "Converged."
    text = (
        f"{model!r}\n\n{table.to_string(float_format='{:.4g}'.format)}\n\n{verdict} Wrote "
        f"{', '.join(_FILES)} in {folder}"
    )
    facts = {
        "model": repr(model),
        "converged": not faults,
        **said.diagnosis,
        "faults": faults,
        "seed": seed,
        **{key: idata.attrs[key] for key in _METHOD if key in idata.attrs},
    }
    facts |= {"summary": table, "files": [str(folder / file) for file in _FILES]}
    return Outcome(text, facts, UNCONVERGED if faults else 0)


def _load(path: Path) -> tuple[FieldModel, xr.DataTree]:
    return load(path / _FIT if path.is_dir() else path)


def predict(given: Namespace) -> Outcome:
    if given.out.suffix not in (".csv", ".nc"):
        raise InputError(f"--out must end in .csv or .nc; got {given.out}.")
    require_free([given.out], given.overwrite)
    model, idata = _load(given.fit)
    covariates = None if given.covariates is None else read_records(given.covariates)
    options = {"extend": given.extend, "prob": given.prob, "random_seed": given.seed or 0}
    found = model.predict(idata, covariates=covariates, **options)
    if given.out.suffix == ".nc":
        write(given.out, bytes(found.to_netcdf(engine="h5netcdf")))
    else:
        maps = found.drop_vars("spatial_ref", errors="ignore")
        table = maps.to_dataframe(list(found["mean"].dims)).reset_index()
        write_csv(given.out, table[table["signal"].notna()])
    gaps = int((found["observed"].isnull() & found["mean"].notnull()).sum())
    return Outcome(
        f"Predicted {gaps:,} unobserved cells. Wrote {given.out}",
        {"predicted": gaps, "files": [str(given.out)]},
    )


def compare(given: Namespace) -> Outcome:
    table = checks.compare({str(path): _load(path) for path in given.fits}, block=given.block)
    return Outcome(table.to_string(), {"best": table.index[0], "comparison": table})


def _shape(text: str) -> Any:
    sides = text.lower().split("x")
    if len(sides) > 2 or not all(side.isdigit() and int(side) for side in sides):
        raise InputError(f"A shape is written 30 or 20x25; got {text!r}.")
    return int(sides[0]), int(sides[-1])


def study(given: Namespace) -> Outcome:
    if (given.fit is None) == (given.spectrum is None) or (given.calibration and given.fit is None):
        raise InputError("Give either a saved FIT or a true --spectrum. --calibration needs a FIT.")
    files = [given.out / name for name in ("study.nc", "verdict.csv", "study.png")]
    require_free(files, given.overwrite)
    options: dict[str, Any] = {
        "draws": given.draws,
        "random_seed": given.seed or 0,
        "workers": given.workers,
        "checkpoint": given.out / "checkpoint",
    }
    shapes = [_shape(text) for text in given.shapes]
    if given.calibration:
        found = studies.calibration(_load(given.fit)[0], given.replicates, **options)
        figure = plots.calibration(found).viz["figure"].item()
    else:
        if given.fit is None:
            found = studies.consistency(
                parse_spectrum(given.spectrum), given.beta, shapes, given.replicates, **options
            )
        else:
            found = studies.consistency_at(*_load(given.fit), shapes, given.replicates, **options)
        figure = np.ravel(plots.consistency(found))[0].figure
    write(files[0], bytes(found.results.to_netcdf(engine="h5netcdf")))
    write_csv(files[1], found.verdict.reset_index())
    write(files[2], report.png(figure))
    facts = {"passed": found.passed, "verdict": found.verdict, "files": list(map(str, files))}
    text = f"{found!r}\n\nWrote {', '.join(f.name for f in files)} in {given.out}"
    return Outcome(text, facts, 0 if found.passed else FAILED_VERDICT)
