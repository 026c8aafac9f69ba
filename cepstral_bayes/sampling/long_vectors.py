"""nutpie's NUTS, for thousands of coordinates such as a latent field's.

They are too many for a transport map, so nutpie learns a scale for each while it tunes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..log_density import Density, Transformed
from ..progress import Bar
from .chains import Chain, Chains, SamplerSettings, least_ess, sample_chains, starting_points
from .nutpie_chain import run_chain
from .parallel import Progress
from .transport import root_between

# For a longer vector, remembering every step costs more than one further evaluation.
_LONGEST_REMEMBERED = 500
_MOST_REMEMBERED = 64  # steps of one trajectory
LARGEST_BLOCK = 150  # a larger block follows more correlations, but a pilot run fits it worse
_FIRST_SCALE = 0.3  # of every coordinate, before any is learned
_LEAST_TUNE_FOR_PILOT = 200  # a user who asks for less tuning wants a quick run
_PILOT = SamplerSettings(draws=300, tune=200, chains=2, cores=2, target_accept=0.8, max_treedepth=6)
_USUAL_ACCEPTANCE = 0.9  # a lower one takes fewer steps, but diverges in a latent field's funnel
# Very many coordinates can mix slowly, and their draws are too large to keep them all.
_WANTED_ESS_SHARE = 0.2
_MOST_THINNING = 6

Record = Callable[[Transformed, np.random.Generator], Array]  # what is kept of a draw


@dataclass(frozen=True)
class Scaled:
    """point = centre + scale * z."""

    centre: Array
    scale: float

    def density(self, function: Density, z: Array) -> Transformed:
        point = self.centre + self.scale * z
        evaluation = function(point)
        gradient = evaluation.gradient * self.scale
        return Transformed(float(evaluation.value), gradient, point, evaluation)


@dataclass(frozen=True)
class DenseBlock:
    """An affine change of k coordinates among very many. The others are left as they are.

    It is point[places] = centre + root @ z[places], where `root` has the shape (k, k).
    """

    places: np.ndarray
    centre: Array
    root: Array

    @classmethod
    def fitted(cls, places: np.ndarray, values: Array, gradients: Array) -> "DenseBlock":
        centre = values.mean(axis=0)
        return cls(places, centre, root_between(values - centre, gradients))

    def density(self, function: Density, z: Array) -> Transformed:
        point = z.copy()
        point[self.places] = self.centre + self.root @ z[self.places]
        evaluation = function(point)
        gradient = evaluation.gradient.copy()
        gradient[self.places] = gradient[self.places] @ self.root
        return Transformed(float(evaluation.value), gradient, point, evaluation)


def sample_long_vector(
    function: Density,
    centre: Array,
    correlated: np.ndarray,
    record: Record,
    settings: SamplerSettings,
    rng: np.random.Generator,
    progressbar: bool,
) -> Chains:
    """Sample a density of very many coordinates by nutpie's NUTS.

    Unless the tuning is short, a pilot run first fits a `DenseBlock` to the `correlated` places and
    sets the thinning. That needs between 2 and `LARGEST_BLOCK` such places.
    """
    starts = starting_points(len(centre), rng)
    settings = replace(settings, target_accept=settings.target_accept or _USUAL_ACCEPTANCE)
    coordinates: Scaled | DenseBlock = Scaled(centre, _FIRST_SCALE)

    def with_gradient(draw: Transformed, _: np.random.Generator) -> Array:
        return np.concatenate([draw.point[correlated], draw.at_point.gradient[correlated]])

    if settings.tune >= _LEAST_TUNE_FOR_PILOT and 1 < len(correlated) <= LARGEST_BLOCK:
        short = replace(_PILOT, cores=min(settings.cores, _PILOT.cores))
        with Bar("Learning the posterior's shape", progressbar) as bar:
            pilot = _run(function, coordinates, starts, with_gradient, short, rng, bar)
        if pilot.interrupted:
            raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
        points, gradients = np.split(np.concatenate(pilot.records), 2, axis=1)
        coordinates = DenseBlock.fitted(correlated, points, gradients)
        ess_share = least_ess(pilot.records[..., : len(correlated)]) / len(points)
        thin = np.nan_to_num(np.ceil(_WANTED_ESS_SHARE / ess_share))
        settings = replace(settings, thin=int(np.clip(thin, 1, _MOST_THINNING)))
    with Bar("Sampling", progressbar) as bar:
        return _run(function, coordinates, starts, record, settings, rng, bar)


def _run(
    function: Density,
    coordinates: Scaled | DenseBlock,
    starts: Array,
    record: Record,
    settings: SamplerSettings,
    rng: np.random.Generator,
    bar: Bar,
) -> Chains:
    """Run the chains in these coordinates. Ctrl-C keeps the draws so far."""
    size = starts.shape[1]
    tune = max(settings.tune, 1)
    thin = settings.thin
    generators = rng.spawn(settings.chains)

    def chain(number: int, progress: Progress) -> Chain:
        chain_rng = generators[number]
        steps = 0
        records: list[Array] = []
        # A draw is one of the points just visited, so it need not be evaluated again.
        visited: dict[bytes, Transformed] = {}

        def log_density(z: Array) -> tuple[float, Array]:
            evaluation = coordinates.density(function, z)
            if size < _LONGEST_REMEMBERED and len(visited) < _MOST_REMEMBERED:
                visited[z.tobytes()] = evaluation
            return evaluation.value, evaluation.gradient

        def on_draw(z: Array) -> None:
            nonlocal steps
            steps += 1
            evaluation = visited.get(z.tobytes())
            visited.clear()
            if steps > tune and (steps - tune) % thin == 0:
                records.append(record(evaluation or coordinates.density(function, z), chain_rng))

        statistics = run_chain(
            size,
            log_density,
            start=lambda: starts[chain_rng.integers(len(starts))].copy(),
            on_draw=on_draw,
            should_stop=lambda: progress(steps),
            draws=settings.draws * thin,
            tune=tune,
            seed=int(chain_rng.integers(2**62)),
            target_accept=settings.target_accept,
            maxdepth=settings.max_treedepth,
        )
        progress(steps)
        statistics = {name: values[tune:] for name, values in statistics.items()}
        count = min(len(records), len(statistics["diverging"]) // thin)
        return Chain(np.array(records[:count]), _thinned(statistics, count, thin))

    return sample_chains(chain, settings, tune + settings.draws * thin, bar)


def _thinned(statistics: dict[str, np.ndarray], count: int, thin: int) -> dict[str, np.ndarray]:
    """The statistics of every `thin`-th draw, with the steps and divergences of those dropped."""
    runs = {name: every[: count * thin].reshape(count, thin) for name, every in statistics.items()}
    kept = {name: values[:, -1] for name, values in runs.items()}
    kept["diverging"] = runs["diverging"].any(axis=1)
    kept["n_steps"] = runs["n_steps"].sum(axis=1)
    return kept
