"""The peers, written as a careful PyMC user would. Each gives (model, mean, covariance)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

Peer = tuple[pm.Model, Any, Any]


def _trend(field: np.ndarray) -> Any:
    rows, cols = (x.ravel() - x.mean() for x in np.indices(field.shape))
    beta = pm.Normal("beta", [np.nanmean(field), 0, 0], [2, 0.5, 0.5])
    return beta[0] + beta[1] * rows + beta[2] * cols


def _cepstral_acf(theta: Any, order: int, reach: tuple[int, int], mesh: int) -> Any:
    grid = pt.concatenate([theta[:0:-1], theta]).reshape((2 * order + 1,) * 2)
    short, down, across = (
        2 * np.pi / mesh * np.outer(np.arange(mesh), np.arange(-n, n + 1)) for n in (order, *reach)
    )
    cos, sin = np.cos(short), np.sin(short)
    density = pt.exp(cos @ grid @ cos.T - sin @ grid @ sin.T) / mesh**2
    return np.cos(down).T @ density @ np.cos(across) - np.sin(down).T @ density @ np.sin(across)


def plain(field: np.ndarray, composite: bool = False) -> Peer:
    """The same covariance as ours, gathered into `pm.MvNormal`."""
    order, reach = 3 if composite else 2, (field.shape[0] - 1, field.shape[1] - 1)
    lags = [(i, j) for i in range(order + 1) for j in range(-order if i else 0, order + 1)]
    seen = np.isfinite(field)
    rows, cols = np.nonzero(seen)
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, np.r_[2, 0.5 / np.hypot(*np.transpose(lags[1:]))])
        if composite:
            rho, near = pm.Uniform("rho", 0, 1, shape=2), np.arange(-24, 25)
            down, across = (
                rho[k] ** np.abs(np.arange(-n, n + 1)[:, None] - near) for k, n in enumerate(reach)
            )
            acf = down @ _cepstral_acf(theta, order, (24, 24), 49) @ across.T
            acf = acf[reach].inc(pm.HalfNormal("sigma") ** 2)
        else:
            acf = _cepstral_acf(theta, order, reach, max(reach) + 32)
        covariance = acf[rows[:, None] - rows + reach[0], cols[:, None] - cols + reach[1]]
        mean = _trend(field)[seen.ravel()]
        pm.MvNormal("y", mean, covariance, observed=field[seen])
    return model, mean, covariance


def kronecker(field: np.ndarray) -> Peer:
    """AR1 x AR1 + nugget, by `pm.gp.MarginalKron`."""
    axes = [np.arange(n, dtype=float)[:, None] for n in field.shape]
    with pm.Model() as model:
        ranges = pm.LogNormal("range", 1, 1, shape=2)
        sd, sigma, mean = pm.HalfNormal("sd"), pm.Gamma("sigma", 2, 4), _trend(field)
        kernels = [sd * pm.gp.cov.Matern12(1, ranges[k]) for k in (0, 1)]
        gp = pm.gp.MarginalKron(mean_func=lambda _: mean, cov_funcs=kernels)
        gp.marginal_likelihood("y", axes, field.ravel(), sigma)
    product = pt.linalg.kron(*(kernel(x) for kernel, x in zip(kernels, axes, strict=True)))
    return model, mean, product + sigma**2 * pt.eye(field.size)


def hsgp(field: np.ndarray) -> Peer:
    """Matern 3/2 + nugget, approximated by `pm.gp.HSGP` with 20 x 20 basis functions."""
    cells = np.indices(field.shape).reshape(2, -1).T.astype(float)
    with pm.Model() as model:
        ranges = pm.LogNormal("range", 1, 1, shape=2)
        sd, sigma, mean = pm.HalfNormal("sd"), pm.Gamma("sigma", 2, 4), _trend(field)
        gp = pm.gp.HSGP([20, 20], c=1.5, cov_func=sd**2 * pm.gp.cov.Matern32(2, ranges))
        basis, weights = gp.prior_linearized(cells)
        signal = basis @ (weights * pm.Normal("white", shape=400))
        pm.Normal("y", mean + signal, sigma, observed=field.ravel())
    return model, mean, (basis * weights**2) @ basis.T + sigma**2 * pt.eye(field.size)
