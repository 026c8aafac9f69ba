"""Finding the mode of a smooth function, and its curvature, from exact gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Array
from ..errors import InputError
from ..log_density import Density, Evaluation

_MOST_ROUNDS = 8  # of L-BFGS, each from a fresh curvature
_ROUND_ITERATIONS = 40  # longer rounds need fewer curvatures, but are slow after a poor one
_DIFFERENCE_STEP = 1e-3  # in sds; a shorter step is more accurate, until rounding error shows
_MOST_SEARCHES = 12  # for the middle of a posterior
_SETTLED_MODE = 0.5  # in sds: a shorter move of the mode ends those searches


class Mode(NamedTuple):
    point: Array
    value: float
    root: Array  # root @ root.T is the inverse curvature, with flat directions capped
    remaining: float  # the rise that a Newton step still promises

    def sds_from(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.root, self.point - point)))


def curvature(objective: Density, point: Array, steps: Array) -> Array:
    """The matrix -D'HD, where H is the Hessian at `point` and D is `steps`, of shape (d, d).

    It is found by central differences of the gradient along each column of D.
    """
    changes = [
        objective(point - step).gradient - objective(point + step).gradient
        for step in _DIFFERENCE_STEP * steps.T
    ]
    matrix = np.reshape(changes, steps.shape) @ steps / (2 * _DIFFERENCE_STEP)
    return np.nan_to_num((matrix + matrix.T) / 2, posinf=0.0, neginf=0.0)


def find_mode(
    objective: Density,
    start: Array,
    root: Array | None = None,
    widest: float = 3.0,
    enough: float = 1e-7,
) -> Mode:
    """Maximise by L-BFGS, whitening by the curvature between rounds.

    No sd exceeds `widest`. It stops once the rise still to come is below `enough`.
    """
    point = np.array(start, dtype=float)
    size = len(start)
    best = objective(point)
    if not best.finite:
        raise InputError(
            "The log-density is not finite at the starting point. Check that fixed parameters and "
            "priors are in the data's units, and keep each parameter within its range."
        )
    if root is None:
        root = _whitening(objective, point, 0.1 * np.eye(size), min(widest, 1.0))
    if not size:
        return Mode(point, float(best.value), root, 0.0)
    for _ in range(_MOST_ROUNDS):
        point = _climb(objective, point, best.value, root, enough)
        best = objective(point)
        root = _whitening(objective, point, root, widest)
        remaining = float(np.sum((root.T @ best.gradient) ** 2) / 2)
        if remaining < enough:
            break
    return Mode(point, float(best.value), root, remaining)


def find_middle(objective_near: Callable[[Array], Density], start: Array) -> Mode:
    """Maximise an objective that is made afresh near each mode in turn, until that stays put."""
    point = start
    root = None
    for search in range(_MOST_SEARCHES):
        mode = find_mode(objective_near(point), point, root, widest=1.0, enough=0.01)
        if search > 0 and mode.sds_from(point) < _SETTLED_MODE:
            break
        point = mode.point
        root = mode.root
    return mode


def _climb(objective: Density, start: Array, height: float, root: Array, enough: float) -> Array:
    """One round of L-BFGS, in the coordinates of `root`."""

    def descent(z: Array) -> tuple[float, Array]:
        evaluation = objective(start + root @ z)
        if not evaluation.finite:
            return 1e3 * float(1 + z @ z), 2e3 * z  # a slope back towards safe ground
        return float(height - evaluation.value), -root.T @ evaluation.gradient

    gtol = np.sqrt(enough) / 30
    options = {"maxiter": _ROUND_ITERATIONS, "maxcor": 30, "gtol": gtol, "ftol": 1e-12}
    origin = np.zeros(len(start))
    step = optimize.minimize(descent, origin, jac=True, method="L-BFGS-B", options=options)
    return start + root @ step.x


def averaged_over(objective: Density, point: Array, places: np.ndarray) -> Density:
    """The objective, averaged over a typical spread of the coordinates at `places`.

    The result is the function x -> (objective(x + δ) + objective(x - δ)) / 2. The fixed step δ is
    zero outside `places`. There it is a root of their conditional covariance near `point`, times a
    vector of random signs.

    At a joint mode, many effects take up the residuals and leave too small a variance. Maximising
    this instead is a step of EM, which leads towards the mode with those effects integrated out.
    """

    def among_them(values: Array) -> Evaluation:
        moved = point.copy()
        moved[places] = values
        evaluation = objective(moved)
        return Evaluation(evaluation.value, evaluation.gradient[places])

    root = _whitening(among_them, point[places], 0.1 * np.eye(len(places)), widest=1.0)
    step = np.zeros(len(point))
    step[places] = root @ np.random.default_rng(0).choice([-1.0, 1.0], len(places))

    def averaged(centre: Array) -> Evaluation:
        above = objective(centre + step)
        below = objective(centre - step)
        return Evaluation((above.value + below.value) / 2, (above.gradient + below.gradient) / 2)

    return averaged if np.isfinite(averaged(point).value) else objective


def log_mass(objective: Density, mode: Mode) -> float:
    """Laplace's estimate of the log mass round a mode, less a constant: value - ½ log |-H|."""
    root = _whitening(objective, mode.point, mode.root, widest=1e4)
    return mode.value + float(np.linalg.slogdet(root).logabsdet)


def _whitening(objective: Density, point: Array, root: Array, widest: float) -> Array:
    """The symmetric root (d, d) of the inverse curvature at `point`.

    If minus the Hessian is U Λ U', this is U |Λ|^(-1/2) U', with no sd above `widest`. The earlier
    `root` only sets the steps of the differences.
    """
    inverse = np.linalg.inv(root)
    eigenvalues, vectors = np.linalg.eigh(inverse.T @ curvature(objective, point, root) @ inverse)
    # The symmetric root: unlike the eigenvectors, it varies smoothly with the data.
    return vectors / np.sqrt(np.maximum(np.abs(eigenvalues), widest**-2.0)) @ vectors.T
