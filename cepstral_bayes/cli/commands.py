"""The commands that predict, compare and study."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .. import checks, plots, report, studies
from ..data.reading import read_records
from ..data.writing import require_writable, write_raster
from ..errors import InputError, warn_of_no_effect
from ..model import FieldModel, load
from ..spectra.serial import parse_spectrum
from .fitting import FIT
from .outcome import FAILED_VERDICT, Outcome
from .output import require_free, write, write_csv


def _load(path: Path) -> tuple[FieldModel, xr.DataTree]:
    return load(path / FIT if path.is_dir() else path)


def predict(flags: Namespace) -> Outcome:
    if (kind := flags.out.suffix.lower()) not in (".csv", ".nc", ".tif", ".tiff", ".zarr"):
        raise InputError(f"--out must end in .csv, .nc, .tif or .zarr; got {flags.out}.")
    if kind != ".zarr":
        require_free([flags.out], flags.overwrite)
    if kind != ".csv":
        require_writable(flags.out, flags.overwrite)
    model, idata = _load(flags.fit)
    covariates = None if flags.covariates is None else read_records(flags.covariates)
    options = {"extend": flags.extend, "prob": flags.prob, "random_seed": flags.seed or 0}
    predicted = model.predict(idata, covariates=covariates, **options)
    if kind != ".csv":
        write_raster(predicted, ("row", "col"), flags.out)
    else:
        maps = predicted.drop_vars("spatial_ref", errors="ignore")
        table = maps.to_dataframe(list(predicted["mean"].dims)).reset_index()
        write_csv(flags.out, table[table["signal"].notna()])
    gaps = int((predicted["observed"].isnull() & predicted["mean"].notnull()).sum())
    return Outcome(
        f"Predicted {gaps:,} unobserved cells. Wrote {flags.out}",
        {"predicted": gaps, "files": [str(flags.out)]},
    )


def compare(flags: Namespace) -> Outcome:
    if len(set(flags.fits)) < len(flags.fits):
        warn_of_no_effect("A fit's second mention", "each is compared once")
    table = checks.compare({str(path): _load(path) for path in flags.fits}, block=flags.block)
    return Outcome(table.to_string(), {"best": table.index[0], "comparison": table})


def _shape(text: str) -> Any:
    sides = text.lower().split("x")
    if len(sides) > 2 or not all(side.isdigit() and int(side) for side in sides):
        raise InputError(f"A shape is written 30 or 20x25; got {text!r}.")
    return int(sides[0]), int(sides[-1])


def _refuse_unused_study_flags(flags: Namespace) -> None:
    if flags.fit is not None and flags.beta is not None:
        raise InputError("--beta goes with --spectrum: a FIT has its own estimates. Leave it out.")
    if flags.calibration and flags.shapes is not None:
        raise InputError("--calibration works on the grid of the FIT. Leave out --shapes.")


def study(flags: Namespace) -> Outcome:
    if (flags.fit is None) == (flags.spectrum is None) or (flags.calibration and flags.fit is None):
        raise InputError("Give either a saved FIT or a true --spectrum. --calibration needs a FIT.")
    _refuse_unused_study_flags(flags)
    files = [flags.out / name for name in ("study.nc", "verdict.csv", "study.png")]
    results_file, verdict_file, figure_file = files
    require_free(files, flags.overwrite)
    options: dict[str, Any] = {
        "draws": flags.draws,
        "random_seed": flags.seed or 0,
        "workers": flags.workers,
        "checkpoint": flags.out / "checkpoint",
    }
    shapes = [_shape(text) for text in flags.shapes or ("15", "30", "60")]
    if flags.calibration:
        model, _ = _load(flags.fit)
        result = studies.calibration(model, flags.replicates, **options)
        figure = plots.calibration(result).viz["figure"].item()
    else:
        if flags.fit is None:
            result = studies.consistency(
                parse_spectrum(flags.spectrum),
                flags.beta or [0.0],
                shapes,
                flags.replicates,
                **options,
            )
        else:
            result = studies.consistency_at(*_load(flags.fit), shapes, flags.replicates, **options)
        figure = np.ravel(plots.consistency(result))[0].figure
    write(results_file, bytes(result.results.to_netcdf(engine="h5netcdf")))
    write_csv(verdict_file, result.verdict.reset_index())
    write(figure_file, report.png(figure))
    facts = {"passed": result.passed, "verdict": result.verdict, "files": list(map(str, files))}
    text = f"{result!r}\n\nWrote {', '.join(f.name for f in files)} in {flags.out}"
    return Outcome(text, facts, 0 if result.passed else FAILED_VERDICT)
