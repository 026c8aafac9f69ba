"""Fill the clouds in a satellite image: python models/satellite.py TRAIN.npy OUT.nc

The spectrum was chosen on cloud-shaped hold-outs of the training data of Heaton et al. (2019):
see benchmarks/rasters.py. `cb.fill` is far quicker, and gives no posterior of the parameters.
"""

import argparse

import numpy as np
import xarray as xr

import cepstral_bayes as cb

SPECTRUM = cb.Matern() * cb.Cepstral(3)


def fill(image: np.ndarray, spectrum: object = SPECTRUM, draws: int = 300) -> xr.Dataset:
    """The mean and sd of every cell given those that are not NaN."""
    model = cb.FieldModel("value ~ row + col", image, spectrum)
    idata = model.sample(draws, random_seed=1)
    return model.predict(idata, max_draws=120)[["mean", "sd"]].assign_attrs(idata.attrs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="a 2-D .npy array, with NaN under cloud")
    parser.add_argument("out", help="the netCDF file to write")
    given = parser.parse_args()
    fill(np.load(given.train)).to_netcdf(given.out, engine="h5netcdf")
