"""Sampling on a torus: draw the gaps and the padding, then the parameters given the whole field.

Given the whole field the likelihood is a sum over frequencies, and the parameters' conditional
is nearly normal. They move by Hamiltonian Monte Carlo that solves the normal part exactly. Its
trajectory swings past the centre, which cancels the stickiness of data augmentation.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft

from ..data.limits import require_memory
from ..ops.optimise import climb
from ..progress import Bar
from ..solvers.algebra import Array
from ..solvers.torus import TorusSolver
from .draws import torus_density
from .lanes import Pulse, run_chains
from .likelihoods import Torus
from .nuts import Chains, Settings, gather
from .plan import Plan
from .target import Target

Density = Callable[[Array], Sequence[Array]]
_MOST_SEARCH_STEPS = 40
_LOOSE_TOLERANCE = 3.0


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
        return lambda point: self.target.function(point, data)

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


def _search(state: _Augmented, rng: np.random.Generator, bar: Bar) -> tuple[Array, Array, Array]:
    """Stochastic EM, until its steps are noise. Returns a point, the root there, and its record."""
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
    return point, peak.root, record


def _swing(
    density: Density,
    point: Array,
    reference: Array,
    root: Array,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Sequence[Array], float]:
    """One Metropolised trajectory. Returns the new point, the outputs there, and its chance."""
    # The centre must not depend on the current point, or the move would not be reversible.
    centre = reference + root @ (density(reference)[1] @ root)
    first = outputs = density(point)
    z, momentum = np.linalg.solve(root, point - centre), rng.standard_normal(len(point))
    energy, size = momentum @ momentum / 2 - first[0], angle / steps
    for _ in range(steps):
        momentum = momentum + size / 2 * (outputs[1] @ root + z)
        z, momentum = (
            z * np.cos(size) + momentum * np.sin(size),
            momentum * np.cos(size) - z * np.sin(size),
        )
        outputs = density(centre + root @ z)
        momentum = momentum + size / 2 * (outputs[1] @ root + z)
    gain = energy - (momentum @ momentum / 2 - outputs[0])
    chance = float(np.exp(np.minimum(gain, 0.0))) if np.isfinite(gain) else 0.0
    return (centre + root @ z, outputs, chance) if rng.random() < chance else (point, first, chance)


def run(
    plan: Plan, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Target, Chains]:
    state = _Augmented(plan, settings.cores)
    target = state.target
    with Bar("Finding a starting point", shown) as bar:
        reference, root, start = _search(state, rng, bar)
    # Augmentation leaves an autocorrelation of about the share of cells that are unknown.
    unknown = 1 - plan.problem.count / sum(rows * cols for rows, cols in state.tori)
    angle = float(np.arccos(-np.clip(unknown / (1 - unknown), 0.3, 0.85)))
    generators = rng.spawn(settings.chains)

    def chain(number: int, pulse: Pulse) -> tuple[Array, dict[str, Any]]:
        own, steps = generators[number], 3.0
        point, record = reference + root @ own.standard_normal(target.size), start
        records, statistics = [], []
        for draw in range(-settings.tune, settings.draws):
            if pulse(draw + settings.tune):
                break
            density, iterations = state.refill(record, own)
            with np.errstate(all="ignore"):
                point, outputs, chance = _swing(
                    density,
                    point,
                    reference,
                    root,
                    angle * own.uniform(0.92, 1.08),
                    round(steps),
                    own,
                )
            record = target.record(outputs, own)
            if draw < 0:
                steps = float(np.clip(steps * np.exp(0.9 - chance), 2, 32))
            else:
                # The last entry is the likelihood of the augmented data, which would mislead.
                records.append(np.concatenate([point, record[:-1], [np.nan]]))
                statistics.append((chance, round(steps), iterations, chance == 0))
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
