"""Sampling on a torus: draw the gaps and the padding, then the parameters given the whole field.

Given the whole field the likelihood is a sum over frequencies, and the parameters' conditional
is nearly normal. They move by Hamiltonian Monte Carlo that solves the normal part exactly. Its
trajectory swings past the centre, which cancels the stickiness of data augmentation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from ..data.limits import require_memory
from ..ops.optimise import Peak, climb
from ..progress import Bar
from ..solvers.algebra import Array
from ..solvers.torus import TorusSolver
from .draws import torus_density
from .lanes import Pulse, run_chains
from .likelihoods import Torus
from .nuts import Chains, Coordinates, Settings, gather
from .pilots import Pilots
from .plan import Plan
from .shear import needs_anchor
from .target import Target
from .warp import Density

_MOST_SEARCH_STEPS = 40
_LOOSE_TOLERANCE = 3.0
_FINE_SHARE = 0.15
# A swing cannot lengthen as NUTS does, so it needs coordinates that fit more closely.
_PILOT_ABOVE = 0.05


class _Augmented:
    """The sites on their tori. The regressors are carried into the gaps by kriging.

    Any values there would give the same posterior. These make the coefficients nearly
    independent of what is drawn in the gaps.
    """

    def __init__(self, plan: Plan, chains: int) -> None:
        self.problem = problem = plan.problem
        self.fields = [problem.regression.fields(site) for site in problem.sites]
        self.tori, count = [plan.torus(site) for site in problem.sites], len(self.fields[0])
        cells = sum(rows * cols for rows, cols in self.tori)
        require_memory(
            cells * (chains + 1) * (400 + 4 * count**2 + 24 * count),
            f"Sampling {count - 1:,} coefficients on a torus of {cells:,} cells",
            "Use fewer terms, pass cores=1, or crop the grid.",
        )
        self.likelihoods = [
            Torus(count, t, problem.observed_name(s))
            for t, s in zip(self.tori, problem.sites, strict=True)
        ]
        self.target = Target(problem, self.likelihoods)
        self._densities = [torus_density(problem, i, t) for i, t in enumerate(self.tori)]
        self._regressors: list[Any] = []
        self._fixed: list[list[Array]] = []

    def _solvers(self, record: Array, **options: float) -> list[TorusSolver]:
        values = self.target.unpack(record)
        parameters = np.concatenate(
            [np.zeros(0), *(np.ravel(values[n]) for n in self.problem.free_shapes)]
        )
        parts = zip(self._densities, self.problem.sites, self.tori, strict=True)
        return [
            TorusSolver(density(parameters)[0], site.observed, torus, **options)
            for density, site, torus in parts
        ]

    def krige(self, record: Array | None) -> None:
        """Extend the regressors under a draw's spectrum; at first, with zeros."""
        self._regressors, self._fixed = [], []
        solvers = [None] * len(self.tori) if record is None else self._solvers(record)
        for fields, solver, likelihood in zip(self.fields, solvers, self.likelihoods, strict=True):
            regressors = fields[1:]
            if solver is not None and len(regressors):
                unit = np.sqrt(np.median(solver.density))
                sizes = np.abs(regressors).max(axis=(1, 2)) + 1e-300
                regressors = np.array(
                    [
                        solver.fill(x * (unit / n)) * (n / unit)
                        for x, n in zip(regressors, sizes, strict=True)
                    ]
                )
            transforms = fft.rfft2(regressors, likelihood.torus, norm="ortho")
            self._regressors.append(transforms)
            self._fixed.append(
                [likelihood.products(x, transforms[i:]) for i, x in enumerate(transforms)]
            )

    def conditional(self, responses: list[Any]) -> Density:
        """The parameters' density given each site's transformed response."""
        data = {}
        for response, regressors, fixed, one in zip(
            responses, self._regressors, self._fixed, self.likelihoods, strict=True
        ):
            data[one.periodograms] = np.concatenate(
                [one.products(response, response[None]), one.products(response, regressors), *fixed]
            )
        return self.target.function.given(data)

    def zero_filled(self) -> Density:
        return self.conditional(
            [fft.rfft2(f[0], t, norm="ortho") for f, t in zip(self.fields, self.tori, strict=True)]
        )

    def refill(
        self, record: Array, rng: np.random.Generator, **options: float
    ) -> tuple[Density, int]:
        """Draw the unknown cells. Return the parameters' new density, and the iterations."""
        deviations, solvers = self.target.deviations(record), self._solvers(record, **options)
        responses = []
        for fields, regressors, solver in zip(self.fields, self._regressors, solvers, strict=True):
            whole = solver.fill(fields[0] - np.tensordot(deviations, fields[1:], 1), rng)
            responses.append(
                fft.rfft2(whole, norm="ortho") + np.tensordot(deviations, regressors, 1)
            )
        return self.conditional(responses), sum(solver.iterations for solver in solvers)


def _search(state: _Augmented, rng: np.random.Generator, bar: Bar) -> tuple[Peak, Array]:
    """Stochastic EM, until its steps are noise. Returns the last peak, and its record."""
    target = state.target
    state.krige(None)
    point, root = target.start(), None
    record = target.record(state.zero_filled()(point), rng)
    previous, turns = np.zeros(target.size), 0
    for step in range(_MOST_SEARCH_STEPS):
        if step in (0, 3):
            state.krige(record)
        density = state.refill(record, rng, tolerance=_LOOSE_TOLERANCE)[0]
        peak = climb(density, point, root, widest=1.0, enough=1.0)
        move = np.linalg.solve(peak.root, peak.point - point)
        point, root, record = peak.point, peak.root, target.record(density(peak.point), rng)
        turns += bool(move @ previous <= 0 and move @ move < 4 * target.size + 4)
        previous = move
        bar.set(step + 1, _MOST_SEARCH_STEPS)
        if step > 3 and turns >= 2:
            break
    state.krige(record)
    return peak, record


def _swing(
    density: Density,
    coordinates: Coordinates,
    start: Array,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Sequence[Array], float]:
    """One Metropolised trajectory: its end, the point and outputs there, and its chance."""
    # The centre must not depend on the current point, or the move would not be reversible.
    centre = coordinates.density(density, np.zeros(len(start)))[1]
    first = found = coordinates.density(density, start)
    z, momentum = start - centre, rng.standard_normal(len(start))
    energy, size = momentum @ momentum / 2 - first[0], angle / steps
    for _ in range(steps):
        momentum = momentum + size / 2 * (found[1] + z)
        z, momentum = (
            z * np.cos(size) + momentum * np.sin(size),
            momentum * np.cos(size) - z * np.sin(size),
        )
        found = coordinates.density(density, centre + z)
        momentum = momentum + size / 2 * (found[1] + z)
    gain = energy - (momentum @ momentum / 2 - found[0])
    chance = float(np.exp(np.minimum(gain, 0.0))) if np.isfinite(gain) else 0.0
    if rng.random() < chance:
        return centre + z, found[2], found[3], chance
    return start, first[2], first[3], chance


def run(
    plan: Plan, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Target, Chains]:
    state = _Augmented(plan, settings.cores)
    with Bar("Finding a starting point", shown) as bar:
        peak, start = _search(state, rng, bar)
    typical = state.refill(start, rng)[0]
    if needs_anchor(plan.problem):
        anchor = state.target.parameters_at(typical(peak.point))
        state.target = Target(plan.problem, state.likelihoods, anchor=anchor)
    target = state.target
    peak = climb(typical, peak.point, peak.root, widest=1.0, enough=1.0)
    starts = rng.uniform(-1, 1, (64, target.size))
    pilots = Pilots(target, typical, peak, starts, settings.cores, rng, _PILOT_ABOVE)
    pilots.settle(typical, shown)
    coordinates = pilots.coordinates
    # Augmentation leaves an autocorrelation of about the share of cells that are unknown.
    unknown = 1 - plan.problem.count / sum(rows * cols for rows, cols in state.tori)
    angle = float(np.arccos(-np.clip(unknown / (1 - unknown), 0.3, 0.85)))
    generators = rng.spawn(settings.chains)

    def chain(number: int, pulse: Pulse) -> tuple[Array, dict[str, Any]]:
        own, steps = generators[number], 3.0
        z, record = own.standard_normal(target.size), start
        records, statistics = [], []
        for draw in range(-settings.tune, settings.draws):
            if pulse(draw + settings.tune):
                break
            density, iterations = state.refill(record, own)
            # Now and then much finer steps, which can leave a tail where the usual ones fail.
            count = round(steps) * (4 if draw >= 0 and own.random() < _FINE_SHARE else 1)
            with np.errstate(all="ignore"):
                z, point, outputs, chance = _swing(
                    density,
                    coordinates,
                    z,
                    angle * own.uniform(0.92, 1.08),
                    count,
                    own,
                )
            record = target.record(outputs, own)
            if draw < 0:
                steps = float(np.clip(steps * np.exp(0.93 - chance), 2, 32))
            else:
                # The last entry is the likelihood of the augmented data, which would mislead.
                records.append(np.concatenate([point, record[:-1], [np.nan]]))
                statistics.append((chance, count, iterations, chance == 0))
        names = {
            "acceptance_rate": float,
            "n_steps": int,
            "solver_iterations": int,
            "diverging": bool,
        }
        table = np.reshape(statistics, (-1, len(names)))
        return np.array(records), {
            name: table[:, i].astype(kind) for i, (name, kind) in enumerate(names.items())
        }

    with Bar("Sampling", shown) as bar:
        return target, gather(
            *run_chains(chain, settings.chains, settings.cores, settings.tune + settings.draws, bar)
        )
