"""The command line's arguments and help."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__

READER_OPTIONS: dict[str, dict[str, Any]] = {
    "row": {"metavar": "NAME", "help": "the column of row coordinates (default: found by name)"},
    "col": {"metavar": "NAME", "help": "the column of column coordinates (default: found by name)"},
    "site": {
        "metavar": "NAME",
        "action": "append",
        "help": "a column that separates sites or years; may be repeated",
    },
    "layout": {"choices": ["table", "matrix"], "help": "a record a line, or the grid itself"},
    "labels": {"choices": ["none", "rows", "cols", "both"], "help": "which labels a matrix has"},
    "delimiter": {"metavar": "CHAR", "help": "one character, tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "no_data": {
        "metavar": "VALUE",
        "action": "append",
        "help": "a value that means a gap, as in --no-data=-9999; may be repeated",
    },
    "empty_rows": {"choices": ["skip", "gaps"], "help": "what an empty row inside a matrix is"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet"},
    "band": {"type": int, "metavar": "N", "help": "a raster's band or layer, from 1"},
    "variable": {"metavar": "NAME", "help": "a netCDF or Zarr variable"},
}
_EXIT_CODES = """exit codes:
  0    success
  1    the system failed: a full disk, say
  2    bad input
  3    the fit did not converge (its results are still written)
  4    a study's verdict failed
  130  interrupted (the draws so far are written)"""


def _whole(least: int) -> Any:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return whole_number


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


def parser() -> argparse.ArgumentParser:
    layout: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = argparse.ArgumentParser(
        "cepstral-bayes",
        description="Bayesian analysis of gridded spatial data.",
        epilog=_EXIT_CODES,
        **layout,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  cepstral-bayes {name} {example}\n\n{_EXIT_CODES}"
        subparser = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=epilog,
            **layout,
        )
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.add_argument("--quiet", action="store_true", help="show no progress bars")
        if name != "inspect":
            subparser.add_argument("--seed", type=_whole(0), help="makes the result repeatable")
        if name in ("fit", "fill", "predict", "study"):
            subparser.add_argument(
                "--overwrite", action="store_true", help="replace earlier results"
            )
        if name in ("inspect", "fit"):
            subparser.add_argument(
                "file",
                nargs="?",
                type=Path,
                metavar="FILE",
                help="text, Excel, .npy, netCDF, Zarr, GeoTIFF or ESRI ASCII",
            )
            subparser.add_argument(
                "--example",
                choices=["wheat"],
                help="Mercer and Hall's grain yields in place of FILE, by default with Cepstral(2)",
            )
            reading = subparser.add_argument_group(
                "reading (needed only where a file is ambiguous)"
            )
            for option, settings in READER_OPTIONS.items():
                reading.add_argument(f"--{option.replace('_', '-')}", **settings)
        return subparser

    command("inspect", "show a file's shape, gaps and columns, and how it was read", "trial.csv")

    fit = command(
        "fit",
        "fit a model, and write the posterior and a report",
        'trial.csv --formula "yield ~ gen" --out trial-fit',
    )
    fit.add_argument(
        "--formula", help='such as "yield ~ gen + (1|row)" (default: the only response ~ 1)'
    )
    fit.add_argument(
        "--spectrum",
        help='such as "Matern() * Cepstral(3)"; left out or "default": AR1 x Cepstral + Nugget',
    )
    fit.add_argument(
        "--family",
        default="gaussian",
        help="gaussian (default), student_t, gamma, poisson, zero_inflated_poisson, "
        "negative_binomial, bernoulli, binomial or ordinal",
    )
    fit.add_argument(
        "--weights", metavar="NAME", help="a column of known precisions, such as plants a plot"
    )
    fit.add_argument("--trials", metavar="NAME|N", help="the binomial's number of trials")
    fit.add_argument("--per-site", action="store_true", help="give each site a spectrum of its own")
    fit.add_argument(
        "--solver", default="auto", help="auto (default), dense, levinson, window, torus or whittle"
    )
    fit.add_argument(
        "--padding",
        type=_whole(0),
        metavar="N",
        help="of the torus, for counts and large gappy grids",
    )
    fit.add_argument(
        "--laplace", action="store_true", help="a quick approximate fit, in place of NUTS"
    )
    fit.add_argument(
        "--no-surrogate", action="store_true", help="take every gradient from the solver: slower"
    )
    fit.add_argument(
        "--method",
        choices=["nuts", "laplace", "reml"],
        help="reml gives point estimates in seconds, by default with AR1 + Nugget (default: nuts)",
    )
    fit.add_argument(
        "--draws",
        type=_whole(1),
        default=1000,
        help="in each chain; for reml, of the effects in the saved fit (default: 1000)",
    )
    fit.add_argument("--tune", type=_whole(0), help="warm-up steps (default: to suit the model)")
    fit.add_argument("--chains", type=_whole(1), help="(default: 4)")
    fit.add_argument("--cores", type=_whole(1), help="the most to use (default: all, up to 4)")
    fit.add_argument(
        "--target-accept", type=float, metavar="P", help="raise towards 1 against divergences"
    )
    fit.add_argument("--out", type=Path, metavar="DIR", help="(default: a new folder in results/)")

    trial = fit.add_argument_group("field trials").add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    trial("--traits", **names, help='fit each in place of the response, as in --formula "~ gen"')
    trial("--sites", **names, help="keep only these levels of --site")
    trial("--checks", **names, help="give differences from these varieties, not from the mean")
    trial(
        "--best",
        nargs="+",
        action="extend",
        metavar="[TRAIT=]END",
        help="which end ranks first: highest (default) or lowest, or by trait as in lodging=lowest",
    )
    trial("--relationship", type=Path, metavar="FILE", help="a labelled matrix for the varieties")
    trial(
        "--markers",
        type=Path,
        metavar="FILE",
        help="or marker calls to make it from, such as 0/1/2 or AG",
    )
    trial("--related", metavar="NAME", help="the group that it is for (default: found by name)")
    trial("--average", action="store_true", help="average the records of each plot")
    trial("--close-alleys", action="store_true", help="join the rows and columns that have records")

    predict = command(
        "predict",
        "predict gaps and beyond the border from a saved fit",
        "trial-fit --out predicted.csv",
    )
    predict.add_argument("fit", type=Path, metavar="FIT", help="a saved fit, or its folder")
    predict.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .csv, .nc, .tif or .zarr"
    )
    predict.add_argument(
        "--extend",
        type=_whole(0),
        default=0,
        metavar="N",
        help="rows and columns beyond each border",
    )
    predict.add_argument(
        "--covariates",
        type=Path,
        metavar="FILE",
        help="a table of covariates for cells that lack them",
    )
    predict.add_argument(
        "--prob", type=float, default=0.95, help="the intervals' probability (default: 0.95)"
    )

    fill = command(
        "fill",
        "fill a raster's gaps, and write their mean and sd; run again to resume",
        "cloudy.tif filled.tif",
    ).add_argument
    fill("input", nargs="+", metavar="IN", help="a raster or a table; or a stack's files or folder")
    fill("output", type=Path, metavar="OUT", help="a .tif, .nc or .zarr")
    fill("--layer", metavar="NAME", help="a stack's dimension: time, say, or a GeoTIFF's band")
    fill("--at", **names, help="the layers to fill (default: all)")
    fill(
        "--covariates", nargs="+", action="extend", metavar="FILE", help="rasters on the same grid"
    )
    fill("--mask", metavar="FILE", help="a raster that is not 0 where cells are not to be filled")
    fill(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="of the filled values, as in --bounds 0 none (default: the declared valid range)",
    )
    fill("--max-distance", type=float, metavar="CELLS", help="leave the gaps further from data")
    fill("--plot", type=Path, metavar="FILE", help="draw the input, fill and sd in a .png, say")
    fill("--cell-size", type=float, metavar="SIZE", help="average scattered points into such cells")
    fill("--crs", help="for data that do not say, such as EPSG:32630")
    fill("--draws", type=_whole(8), help="simulated errors behind the sds (default: 16 or 8)")
    fill("--variable", **READER_OPTIONS["variable"])
    fill("--no-data", **READER_OPTIONS["no_data"])

    compare = command(
        "compare",
        "rank saved fits of the same data by cross-validation",
        "plain-fit trend-fit --block 3",
    )
    compare.add_argument(
        "fits", type=Path, nargs="+", metavar="FIT", help="saved fits, or their folders"
    )
    compare.add_argument(
        "--block",
        type=_whole(1),
        default=1,
        metavar="N",
        help="leave out N x N cells at a time (default: 1)",
    )

    study = command(
        "study",
        "check consistency or calibration by simulation; run again to resume",
        "trial-fit --shapes 15 30 60 --out study",
    )
    study.add_argument(
        "fit",
        type=Path,
        nargs="?",
        metavar="FIT",
        help="a saved fit, whose estimates are the truth",
    )
    study.add_argument(
        "--spectrum", help='or a truth of your own, such as "Cepstral(1, {(1, 0): 0.4})"'
    )
    study.add_argument(
        "--beta",
        type=float,
        nargs="+",
        help="with --spectrum: an intercept (default: 0), and perhaps row and col slopes",
    )
    study.add_argument(
        "--calibration", action="store_true", help="run simulation-based calibration of FIT instead"
    )
    study.add_argument(
        "--shapes",
        nargs="+",
        metavar="N|RxC",
        help="(default: 15 30 60)",
    )
    study.add_argument("--replicates", type=_whole(3), default=40, help="(default: 40)")
    study.add_argument(
        "--draws", type=_whole(10), default=250, help="in each of two chains (default: 250)"
    )
    study.add_argument("--workers", type=_whole(1), help="(default: one a core)")
    study.add_argument("--out", type=Path, required=True, metavar="DIR")
    return top
