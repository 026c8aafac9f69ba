"""The command line's arguments and help."""

import argparse
from pathlib import Path
from typing import Any

from .. import __version__
from .common_arguments import READER_OPTIONS, SPELLING_OPTIONS, add_reader_arguments, whole_from
from .fill_arguments import add_fill_arguments

_EXIT_CODES = """exit codes:
  0    success
  1    the system failed: a full disk, say
  2    bad input
  3    the fit did not converge (its results are still written)
  4    a study's verdict failed
  130  interrupted (the draws so far are written)"""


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
            subparser.add_argument("--seed", type=whole_from(0), help="makes the result repeatable")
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
            add_reader_arguments(subparser, READER_OPTIONS)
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
        type=whole_from(0),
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
        type=whole_from(1),
        default=1000,
        help="in each chain; for reml, of the effects in the saved fit (default: 1000)",
    )
    fit.add_argument(
        "--tune", type=whole_from(0), help="warm-up steps (default: to suit the model)"
    )
    fit.add_argument("--chains", type=whole_from(1), help="(default: 4)")
    fit.add_argument("--cores", type=whole_from(1), help="the most to use (default: all, up to 4)")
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
        "--own",
        nargs="*",
        action="extend",
        metavar="NAME",
        help="the columns that stay a variety's own, such as family; the means are adjusted for "
        "all others, and with no name for all (default: by their names and the design)",
    )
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
        type=whole_from(0),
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
    add_reader_arguments(predict, SPELLING_OPTIONS)

    fill = command(
        "fill",
        "fill a raster's gaps, and write their mean and sd; run again to resume",
        "cloudy.tif filled.tif",
    )
    add_fill_arguments(fill)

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
        type=whole_from(1),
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
    study.add_argument("--replicates", type=whole_from(3), default=40, help="(default: 40)")
    study.add_argument(
        "--draws", type=whole_from(10), default=250, help="in each of two chains (default: 250)"
    )
    study.add_argument("--workers", type=whole_from(1), help="(default: one a core)")
    study.add_argument("--out", type=Path, required=True, metavar="DIR")
    return top
