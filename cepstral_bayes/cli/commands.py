"""The commands that predict, compare and study."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import checks, plots, report, studies
from ..data.output.atomic import Drafts, write_bytes
from ..data.output.netcdf import in_memory
from ..data.output.writing import require_writable, write_raster
from ..data.reading import read_records
from ..errors import DataWarning, InputError, warn, warn_of_no_effect
from ..model import FieldModel, load, problem_of
from ..regression.labels import some
from ..spectra.serial import parse_spectrum
from ..studies.records import OtherStudyError
from .common_arguments import SPELLING_OPTIONS
from .folders import FIT
from .outcome import FAILED_VERDICT, Outcome
from .output import as_csv, require_apart, require_free_files


def _file_of(fit: Path) -> Path:
    return fit / FIT if fit.is_dir() else fit


def _load(fit: Path) -> tuple[FieldModel, xr.DataTree]:
    return load(_file_of(fit))


def _covariates(flags: Namespace) -> pd.DataFrame | None:
    settings = {name: getattr(flags, name) for name in SPELLING_OPTIONS}
    if flags.covariates is not None:
        return read_records(flags.covariates, **settings)
    for name, value in settings.items():
        if value is not None:
            warn_of_no_effect(f"--{name.replace('_', '-')}", "it is for the file of --covariates")
    return None


def _warn_of_blanks(model: FieldModel, predicted: xr.Dataset) -> None:
    """Warn of cells that have a signal but no mean, because their trend is unknown."""
    blanks = int((predicted["mean"].isnull() & predicted["signal"].notnull()).sum())
    if not blanks:
        return
    design = problem_of(model).design
    inputs = [*design.inputs, *(n for each in design.expressions.values() for n in each.inputs)]
    needed = [name for name in dict.fromkeys(inputs) if name not in ("row", "col")]
    warn(
        f"{blanks:,} cells are left blank: they lack a value of {some(needed) or 'a covariate'}, "
        "or have one whose effect is unknown. Give their values in a file, with --covariates.",
        DataWarning,
    )


def predict(flags: Namespace) -> Outcome:
    if (kind := flags.out.suffix.lower()) not in (".csv", ".nc", ".tif", ".tiff", ".zarr"):
        raise InputError(f"--out must end in .csv, .nc, .tif or .zarr; got {flags.out}.")
    require_apart([flags.out], [_file_of(flags.fit), flags.covariates])
    if kind != ".zarr":
        require_free_files([flags.out], flags.overwrite)
    if kind != ".csv":
        require_writable(flags.out, flags.overwrite)
    covariates = _covariates(flags)
    model, idata = _load(flags.fit)
    options = {"extend": flags.extend, "prob": flags.prob, "random_seed": flags.seed or 0}
    predicted = model.predict(idata, covariates=covariates, **options)
    if kind != ".csv":
        write_raster(predicted, ("row", "col"), flags.out, flags.overwrite)
    else:
        maps = predicted.drop_vars("spatial_ref", errors="ignore")
        table = maps.to_dataframe(list(predicted["mean"].dims)).reset_index()
        write_bytes(flags.out, as_csv(table[table["signal"].notna()]), flags.overwrite)
    _warn_of_blanks(model, predicted)
    gaps = int((predicted["observed"].isnull() & predicted["mean"].notnull()).sum())
    outcome = Outcome(
        f"Predicted {gaps:,} unobserved cells. Wrote {flags.out}",
        {"predicted": gaps, "files": [str(flags.out)]},
    )
    return outcome if covariates is None else outcome.with_reading(covariates.attrs["read_as"])


def compare(flags: Namespace) -> Outcome:
    if len(set(flags.fits)) < len(flags.fits):
        warn_of_no_effect("A fit's second mention", "each is compared once")
    table = checks.compare({str(path): _load(path) for path in flags.fits}, block=flags.block)
    return Outcome(table.to_string(), {"best": table.index[0], "comparison": table})


def _shape(text: str) -> tuple[int, int]:
    sides = text.lower().split("x")
    if len(sides) > 2 or not all(side.isdigit() and int(side) for side in sides):
        raise InputError(f"A shape is written 30 or 20x25; got {text!r}.")
    return int(sides[0]), int(sides[-1])


def _refuse_unused_study_flags(flags: Namespace) -> None:
    if flags.fit is not None and flags.beta is not None:
        raise InputError("--beta goes with --spectrum: a FIT has its own estimates. Leave it out.")
    if flags.calibration and flags.shapes is not None:
        raise InputError("--calibration works on the grid of the FIT. Leave out --shapes.")


def _studied(flags: Namespace, checkpoint: Path) -> tuple[studies.Study, Any]:
    """The study that the flags ask for, and its figure."""
    options: dict[str, Any] = {
        "draws": flags.draws,
        "random_seed": flags.seed or 0,
        "workers": flags.workers,
        "checkpoint": checkpoint,
    }
    shapes = [_shape(text) for text in flags.shapes or ("15", "30", "60")]
    if flags.calibration:
        model, _ = _load(flags.fit)
        result = studies.calibration(model, flags.replicates, **options)
        return result, plots.calibration(result).viz["figure"].item()
    if flags.fit is None:
        truth = parse_spectrum(flags.spectrum)
        beta = flags.beta or [0.0]
        result = studies.consistency(truth, beta, shapes, flags.replicates, **options)
    else:
        result = studies.consistency_at(*_load(flags.fit), shapes, flags.replicates, **options)
    return result, np.ravel(plots.consistency(result))[0].figure


def study(flags: Namespace) -> Outcome:
    if (flags.fit is None) == (flags.spectrum is None) or (flags.calibration and flags.fit is None):
        raise InputError("Give either a saved FIT or a true --spectrum. --calibration needs a FIT.")
    _refuse_unused_study_flags(flags)
    files = [flags.out / name for name in ("study.nc", "verdict.csv", "study.png")]
    results_file, verdict_file, figure_file = files
    require_free_files(files, flags.overwrite)
    checkpoint = flags.out / "checkpoint"
    try:
        result, figure = _studied(flags, checkpoint)
    except OtherStudyError as error:
        if not flags.overwrite:
            raise InputError(f"{error.cause} Choose another --out, or pass --overwrite.") from None
        for path in error.files:
            path.unlink(missing_ok=True)
        print(f"Removed the records of another study from {checkpoint}.", file=sys.stderr)
        result, figure = _studied(flags, checkpoint)
    with Drafts() as drafts:
        results = in_memory(xr.DataTree(result.results)).getvalue()
        drafts.write_bytes(results_file, results, flags.overwrite)
        drafts.write_bytes(verdict_file, as_csv(result.verdict.reset_index()), flags.overwrite)
        drafts.write_bytes(figure_file, report.png(figure), flags.overwrite)
    facts = {"passed": result.passed, "verdict": result.verdict, "files": list(map(str, files))}
    text = f"{result!r}\n\nWrote {', '.join(f.name for f in files)} in {flags.out}"
    return Outcome(text, facts, 0 if result.passed else FAILED_VERDICT)
