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


def predict(given: Namespace) -> Outcome:
    if (kind := given.out.suffix.lower()) not in (".csv", ".nc", ".tif", ".tiff", ".zarr"):
        raise InputError(f"--out must end in .csv, .nc, .tif or .zarr; got {given.out}.")
    if kind != ".zarr":
        require_free([given.out], given.overwrite)
    if kind != ".csv":
        require_writable(given.out, given.overwrite)
    model, idata = _load(given.fit)
    covariates = None if given.covariates is None else read_records(given.covariates)
    options = {"extend": given.extend, "prob": given.prob, "random_seed": given.seed or 0}
    found = model.predict(idata, covariates=covariates, **options)
    if kind != ".csv":
        write_raster(found, ("row", "col"), given.out)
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
    if len(set(given.fits)) < len(given.fits):
        warn_of_no_effect("A fit's second mention", "each is compared once")
    table = checks.compare({str(path): _load(path) for path in given.fits}, block=given.block)
    return Outcome(table.to_string(), {"best": table.index[0], "comparison": table})


def _shape(text: str) -> Any:
    sides = text.lower().split("x")
    if len(sides) > 2 or not all(side.isdigit() and int(side) for side in sides):
        raise InputError(f"A shape is written 30 or 20x25; got {text!r}.")
    return int(sides[0]), int(sides[-1])


def _refuse_unused_study_flags(given: Namespace) -> None:
    if given.fit is not None and given.beta is not None:
        raise InputError("--beta goes with --spectrum: a FIT has its own estimates. Leave it out.")
    if given.calibration and given.shapes is not None:
        raise InputError("--calibration works on the grid of the FIT. Leave out --shapes.")


def study(given: Namespace) -> Outcome:
    if (given.fit is None) == (given.spectrum is None) or (given.calibration and given.fit is None):
        raise InputError("Give either a saved FIT or a true --spectrum. --calibration needs a FIT.")
    _refuse_unused_study_flags(given)
    files = [given.out / name for name in ("study.nc", "verdict.csv", "study.png")]
    require_free(files, given.overwrite)
    options: dict[str, Any] = {
        "draws": given.draws,
        "random_seed": given.seed or 0,
        "workers": given.workers,
        "checkpoint": given.out / "checkpoint",
    }
    shapes = [_shape(text) for text in given.shapes or ("15", "30", "60")]
    if given.calibration:
        found = studies.calibration(_load(given.fit)[0], given.replicates, **options)
        figure = plots.calibration(found).viz["figure"].item()
    else:
        if given.fit is None:
            found = studies.consistency(
                parse_spectrum(given.spectrum),
                given.beta or [0.0],
                shapes,
                given.replicates,
                **options,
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
