"""Finding the mode of a smooth function, and its curvature, from exact gradients."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ..errors import InputError
from ..solvers.algebra import Array

Objective = Callable[[Array], Sequence[Any]]  # returns the value, its gradient, and anything else


class Mode(NamedTuple):
    point: Array
    value: float
    root: Array  # root @ root.T is the inverse curvature, with flat directions capped
    remaining: float  # the rise that a Newton step still promises


def curvature(objective: Objective, point: Array, steps: Array) -> Array:
    """Minus the Hessian in the coordinates of the columns of `steps`, by central differences."""
    size = 1e-3
    changes = [objective(point - size * s)[1] - objective(point + size * s)[1] for s in steps.T]
    matrix = np.reshape(changes, steps.shape) @ steps / (2 * size)
    return np.nan_to_num((matrix + matrix.T) / 2, posinf=0.0, neginf=0.0)


def find_mode(
    objective: Objective,
    start: Array,
    root: Array | None = None,
    widest: float = 3.0,
    enough: float = 1e-7,
) -> Mode:
    """Maximise by L-BFGS, whitening by the curvature between rounds.

    No sd exceeds `widest`. It stops once the rise still to come is below `enough`.
    """
    point, size = np.array(start, dtype=float), len(start)
    value, gradient = objective(point)[:2]
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        raise InputError(
            "The log-density is not finite at the starting point. Check that fixed parameters and "
            "priors are in the data's units, and keep each parameter within its range."
        )
    if root is None:
        root = _whitening(objective, point, 0.1 * np.eye(size), min(widest, 1.0))
    remaining = 0.0
    for _ in range(8 if size else 0):

        def descent(
            z: Array, at: Array = point, root: Array = root, top: Any = value
        ) -> tuple[float, Array]:
            found, slope = objective(at + root @ z)[:2]
            if not (np.isfinite(found) and np.isfinite(slope).all()):
                return 1e3 * float(1 + z @ z), 2e3 * z  # a slope back towards safe ground
            return float(top - found), -root.T @ slope

        options = {"maxiter": 40, "maxcor": 30, "gtol": np.sqrt(enough) / 30, "ftol": 1e-12}
        step = optimize.minimize(
            descent, np.zeros(size), jac=True, method="L-BFGS-B", options=options
        )
        point = point + root @ step.x
        value, gradient = objective(point)[:2]
        root = _whitening(objective, point, root, widest)
        remaining = float(np.sum((root.T @ gradient) ** 2) / 2)
        if remaining < enough:
            break
    return Mode(point, float(value), root, remaining)


def averaged_over(objective: Objective, point: Array, places: np.ndarray) -> Objective:
    """The objective's mean over a typical spread of some coordinates, as that is near a point.

    At a joint mode, many effects take up the residuals and leave too small a variance. Maximising
    this instead is a step of EM, which leads towards the mode with those effects integrated out.
    """

    def among_them(values: Array) -> tuple[Any, Array]:
        whole = point.copy()
        whole[places] = values
        value, gradient = objective(whole)[:2]
        return value, gradient[places]

    root = _whitening(among_them, point[places], 0.1 * np.eye(len(places)), widest=1.0)
    step = np.zeros(len(point))
    step[places] = root @ np.random.default_rng(0).choice([-1.0, 1.0], len(places))

    def averaged(at: Array) -> tuple[Any, Array]:
        above, below = objective(at + step), objective(at - step)
        return (above[0] + below[0]) / 2, (above[1] + below[1]) / 2

    return averaged if np.isfinite(averaged(point)[0]) else objective


def log_mass(objective: Objective, mode: Mode) -> float:
    """Laplace's estimate of the mass round a mode, less a constant."""
    root = _whitening(objective, mode.point, mode.root, widest=1e4)
    return mode.value + float(np.linalg.slogdet(root)[1])


def _whitening(objective: Objective, point: Array, root: Array, widest: float) -> Array:
    inverse = np.linalg.inv(root)
    eigenvalues, vectors = np.linalg.eigh(inverse.T @ curvature(objective, point, root) @ inverse)
    # The symmetric root: unlike the eigenvectors, it varies smoothly with the data.
    return vectors / np.sqrt(np.maximum(np.abs(eigenvalues), widest**-2.0)) @ vectors.T
