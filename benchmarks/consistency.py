"""The consistency study at the straw field, from 15 x 15 to 1000 x 1000, and its control."""

import os

from common import CHECKPOINTS, FIGURES, STRAW_BETA, STRAW_THETA, machine, print_table

import cepstral_bayes as cb

SIZES = [15, 20, 30, 48, 60, 200, 1000]


def main() -> None:
    print(machine())
    truth, workers = cb.Cepstral(2, STRAW_THETA), int(os.environ.get("CORES", 2))
    study = cb.studies.consistency(
        truth, STRAW_BETA, SIZES, 40, checkpoint=CHECKPOINTS / "consistency", workers=workers
    )
    print(study)
    results = study.results
    theta = results.isel(parameter=slice(1, 13))
    columns = {
        "N x RMSE": ((theta["mean"] - theta["truth"]) ** 2).mean(("replicate", "parameter")) ** 0.5
        * results["N"],
        "N x sd": theta["sd"].mean(("replicate", "parameter")) * results["N"],
        "N x sd of (0,0)": results["sd"].isel(parameter=0).mean("replicate") * results["N"],
        "coverage": (
            (results["lower"] < results["truth"]) & (results["truth"] < results["upper"])
        ).mean(("replicate", "parameter")),
        "mean less MLE, in sds": (((results["mean"] - results["mle"]) / results["sd"]) ** 2).mean(
            ("replicate", "parameter")
        )
        ** 0.5,
        "unconverged": (~results["converged"]).sum("replicate"),
    }
    print_table(
        [
            {"grid": shape, **{n: v.sel(shape=shape).item() for n, v in columns.items()}}
            for shape in results["shape"].values
        ]
    )
    cb.plots.consistency(study).flat[0].figure.savefig(FIGURES / "consistency.png", dpi=90)


if __name__ == "__main__":
    main()
