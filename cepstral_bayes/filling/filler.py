"""What is learned of one layer, as plain arrays; and filling any patch of it with that."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, linalg

from ..errors import ApproximationWarning, DataWarning, warn
from ..inference.accuracy import LARGEST_WRAP
from ..inference.draw_solver import DrawSolver, padded
from ..inference.results import diagnose
from ..model import FieldModel, describe
from ..posterior.kriging import krige
from ..solvers.algebra import Array
from ..spectra import Cepstral, Matern
from .layers import Borrowing, Climate, unseen_variance
from .patches import Patch

# With many cells the parameters' spread is a small part of a gap's, so the chains' length falls
# as the cells rise, between these limits.
_CELLS_DRAWN, _FEWEST_DRAWS, _MOST_DRAWS = 1_000_000, 20, 50
_KEPT_DRAWS = 8
_MOST_EXACT_CELLS = 900
# A layer with fewer cells than this is filled from the other layers alone.
FEWEST_CELLS = 40
_FADED = 0.05


@dataclass(frozen=True)
class Filler:
    borrowing: Borrowing
    coefficients: Array  # (draw, term): a constant, then those of `_terms`
    covariances: Array  # (draw, ...), as `DrawSolver` takes them
    torus: np.ndarray  # empty if the solver is exact

    def __call__(self, patch: Patch, errors: int, seed: Any) -> tuple[Array, Array]:
        """The mean and variance. With no `errors`, only the mean is of use."""
        values, (terms, roughness) = patch.usable, _terms(patch, self.borrowing)
        solver = DrawSolver(~np.isnan(values), tuple(self.torus.tolist()) or None)
        draws = (
            (own[0] + np.tensordot(own[1:], terms, 1), solver(covariance))
            for own, covariance in zip(self.coefficients, self.covariances, strict=True)
        )
        each = -(-errors // len(self.coefficients))
        mean, variance = krige(values, draws, each, np.random.default_rng(seed))
        if count := len(self.borrowing.weights):
            borrowed = np.tensordot(self.coefficients.mean(axis=0)[-count:], terms[-count:], 1)
            variance = variance * roughness + unseen_variance(borrowed, patch.others)
        return mean, variance


@dataclass(frozen=True)
class ClimateFiller:
    climate: Climate

    def __call__(self, patch: Patch, errors: int, seed: Any) -> tuple[Array, Array]:
        return self.climate(patch.others)


@dataclass(frozen=True)
class FlatFiller:
    value: float

    def __call__(self, patch: Patch, errors: int, seed: Any) -> tuple[Array, Array]:
        lacking = np.isnan(patch.covariates).any(axis=0)
        return np.where(lacking, np.nan, self.value), np.zeros(lacking.shape)


def _terms(patch: Patch, borrowing: Borrowing) -> tuple[Array, Any]:
    places = np.indices(patch.values.shape) + np.reshape(patch.corner, (2, 1, 1))
    borrowed, roughness = borrowing(patch.others)
    return np.concatenate([places, patch.covariates, borrowed]), roughness


def _independent(terms: Array) -> np.ndarray:
    """Those of (term, cell) that are not constant, nor nearly a sum of the ones before."""
    kept, centred = list[int](), terms - terms.mean(axis=1, keepdims=True)
    for i, term in enumerate(centred):
        left = term - centred[kept].T @ linalg.lstsq(centred[kept].T, term)[0] if kept else term
        if (
            left @ left > 1e-6 * term @ term + 1e-20 * terms[i] @ terms[i]
            and len(kept) < len(term) // 10
        ):
            kept.append(i)
    return np.array(kept, int)


def _dithered(values: list[Array], seed: int) -> list[Array]:
    """A very smooth image would be fitted a covariance too near singular to solve.

    So if third differences are smaller than first ones, the fit sees noise of 0.3 of a step.
    """
    squares = []
    for order in (1, 3):
        steps = np.concatenate(
            [np.diff(v, order, axis) for v in values for axis in (0, 1)], axis=None
        )
        squares.append(np.nanmean(steps**2) if np.isfinite(steps).any() else np.nan)
    if not squares[1] < squares[0]:
        return values
    rng = np.random.default_rng(seed)
    return [v + rng.normal(0, 0.3 * np.sqrt(squares[0]), v.shape) for v in values]


class Fit:
    """A `FieldModel` of some patches of a layer: a plane, covariates, and Matern x Cepstral."""

    def __init__(self, samples: Sequence[Patch], seed: int, shown: bool) -> None:
        values = _dithered([patch.usable for patch in samples], seed)
        self._borrowing = Borrowing.learn(values, [patch.others for patch in samples])
        terms = np.hstack(
            [_terms(p, self._borrowing)[0].reshape(-1, p.values.size) for p in samples]
        )
        cells = np.hstack([np.indices(v.shape).reshape(2, -1) for v in values])
        table = pd.DataFrame(
            {"row": cells[0], "col": cells[1], "value": np.concatenate(values, axis=None)}
        )
        seen, shape = table["value"].notna().to_numpy(), np.max([v.shape for v in values], axis=0)
        self._used, self._count = _independent(terms[:, seen]), len(terms)
        # The plane's two terms come first.
        unused = [i + 1 for i in range(len(samples[0].covariates)) if i + 2 not in self._used]
        if unused:
            warn(
                f"Covariates {unused}, counting from 1, are not used: over the observed cells they "
                "are constant, a plane or a sum of the others, or the cells are too few.",
                DataWarning,
            )
        table = table.assign(
            **{f"x{i}": terms[i] for i in self._used},
            tile=np.repeat(range(len(values)), [v.size for v in values]),
        )
        order = np.minimum(3 if seen.sum() >= 2000 else int(seen.sum() >= 200), (shape - 1) // 2)
        spectrum = Matern() * Cepstral(tuple(order.tolist()))
        self._exact = len(table) <= _MOST_EXACT_CELLS
        self.padding = np.clip(shape // 2, 24, 96) * (shape > 1)
        draws = int(np.clip(_CELLS_DRAWN // len(table), _FEWEST_DRAWS, _MOST_DRAWS))
        # A torus that joins the edges too closely is tried once more, with twice the padding.
        for last in (False, True):
            model = FieldModel(
                " + ".join(["value ~ 1", *(f"x{i}" for i in self._used)]),
                table,
                spectrum,
                row="row",
                col="col",
                site="tile" if values[1:] else None,
                solver="auto" if self._exact else "torus",
                padding=tuple(self.padding.tolist()),
            )
            length: Any = {"draws": draws, "tune": None if self._exact else draws // 2}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The torus joins", ApproximationWarning)
                idata = model.sample(
                    **length,
                    chains=2,
                    random_seed=seed,
                    progressbar=shown,
                    compute_convergence_checks=False,
                )
            if last or idata.attrs.get("wrap_correlation", 0.0) <= LARGEST_WRAP:
                break
            self.padding *= 2
        self._field = describe(model).given(idata)
        self._chosen = self._field.thinned(_KEPT_DRAWS).ravel().tolist()
        self.attrs: dict[str, Any] = {
            name: idata.attrs[name]
            for name in ("solver", "wrap_correlation")
            if name in idata.attrs
        }
        self.attrs |= {"spectrum": repr(model.spectrum), "r_hat": diagnose(idata)["r_hat"]}

    def _covariances(self, solver: DrawSolver) -> Array:
        function = self._field.grids[0].spectral(solver.covariance)
        return np.array([function(i)[0] for i in self._chosen])

    def reach(self) -> int:
        """The distance past which the correlation is below 0.05, up to 256 cells."""
        density = self._covariances(DrawSolver(np.ones((1, 1), bool), (1024, 1024))).mean(axis=0)
        acf = fft.irfft2(density)[:257, :257]
        return int(np.argwhere(abs(acf) > _FADED * acf[0, 0]).max()) + 1

    def filler(self, shape: tuple[int, int], tiled: bool = False) -> Filler:
        """For patches of at most this shape. A tile's overlap does much of a padding's work."""
        padding = np.minimum(self.padding, 24) if tiled else self.padding
        torus = None if self._exact else padded(shape, tuple(padding.tolist()))
        coefficients = np.zeros((len(self._chosen), 1 + self._count))
        coefficients[:, np.r_[0, 1 + self._used]] = self._field.draws["beta"].values.reshape(
            len(self._field), -1
        )[self._chosen]
        covariances = self._covariances(DrawSolver(np.ones(shape, bool), torus))
        kept = slice(None, None, 1 + tiled)
        return Filler(
            self._borrowing, coefficients[kept], covariances[kept], np.array(torus or (), int)
        )
