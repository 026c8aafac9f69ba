"""Chains of NUTS on a density q, whose moves a dearer density p accepts or rejects.

Some transitions on q propose x' from x. They are reversible, so accepting with probability
min(1, w(x') / w(x)), where w = p / q, leaves p as it is: Liu's surrogate transition (Monte Carlo
Strategies in Scientific Computing, 2001, section 9.4). Where q is itself exact, w is 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..progress import Bar
from ..solvers.algebra import Array
from .chains import Chain, Chains, Settings, sample_chains
from .nuts import Nuts, StepTuner, Transition, prepare
from .parallel import Progress
from .tape import Recordable, Stage
from .transport import TransportMap

_USUAL_ACCEPTANCE = 0.8
_TAIL_SDS = 2.5
# The correlation of one draw's normals with the last's. Their distribution stays standard normal;
# a mean over the draws has half the variance, and a variance a fifth more.
_ANTITHESIS = -0.33
CORRECTION_STATISTICS = ("accepted", "log_weight", "proposed_log_weight")


class Judgement(NamedTuple):
    """What p makes of a point."""

    log_weight: float
    # What is kept of a draw at that point, given the `Sampler`'s normals and a generator.
    record: Callable[[Array, np.random.Generator], Array]


Judge = Callable[[Any], Judgement]  # from q's evaluation at a point


def holding_time(chains: Chains) -> float:
    """How many draws in a row share the point of a draw picked at random."""
    moved = np.diff(chains.points[..., 0], prepend=np.nan) != 0
    stays = np.diff(np.flatnonzero(np.append(moved, True)))  # the length of each run of one point
    # A draw falls in a run in proportion to its length.
    return float(np.sum(stays**2) / np.sum(stays))


class _WrongTapeError(Exception):
    """Carries the function's new `Stage` out of a chain, which may be in another process."""


def _points_to_verify(chains: Chains) -> Array:
    """The last draw, and a point in each tail, from which a wrong tape may have kept the draws."""
    points = np.concatenate(chains.points)
    middle = points.mean(axis=0)
    reach = _TAIL_SDS * points.std(axis=0)
    return np.array([points[-1], middle + reach, middle - reach])


class _Position(NamedTuple):
    """Where a chain is, and the transition that brought it there."""

    arrival: Transition
    point: Array
    log_density: float  # of p
    judgement: Judgement


class _Walk:
    def __init__(self, sampler: "Sampler", nuts: Nuts, rng: np.random.Generator) -> None:
        self._sampler, self._nuts, self._rng = sampler, nuts, rng
        self.position = self._judged(nuts.transition(nuts.start()))

    def _judged(self, arrival: Transition) -> _Position:
        point = self._sampler.coordinates.point(arrival.state.z)
        evaluation = self._sampler.function(point)
        judgement = self._sampler.judge(evaluation)
        if not np.isfinite(judgement.log_weight):
            judgement = judgement._replace(log_weight=-np.inf)
        return _Position(arrival, point, float(evaluation.value) + judgement.log_weight, judgement)

    def draw(self, moves: int) -> dict[str, Any]:
        """Make so many moves. The statistics answer for the work and the divergences of all."""
        transitions, moved = [], False
        for _ in range(moves):
            state = self.position.arrival.state
            for _ in range(self._sampler.transitions):
                transitions.append(self._nuts.transition(state))
                state = transitions[-1].state
            proposal = self._judged(transitions[-1])
            current = self.position.judgement.log_weight
            # Metropolis: with probability min(1, w' / w), since -log U is exponential.
            if proposal.judgement.log_weight >= current - self._rng.standard_exponential():
                self.position, moved = proposal, True
        arrival = self.position.arrival
        return {
            "diverging": any(transition.diverging for transition in transitions),
            "n_steps": sum(transition.n_steps for transition in transitions),
            "tree_depth": max(transition.tree_depth for transition in transitions),
            "reached_max_treedepth": any(
                transition.reached_max_treedepth for transition in transitions
            ),
            "acceptance_rate": sum(transition.acceptance_rate for transition in transitions)
            / len(transitions),
            "step_size": arrival.step_size,
            "energy": arrival.energy,
            "energy_error": arrival.energy_error,
            "lp": self.position.log_density,
            "accepted": moved,
            "log_weight": self.position.judgement.log_weight,
            "proposed_log_weight": proposal.judgement.log_weight,
        }


@dataclass(frozen=True)
class Sampler:
    function: Recordable  # q
    coordinates: TransportMap
    judge: Judge
    normals: int = 0  # how many standard normals a record takes
    transitions: int = 1  # on q, in each move

    def run(self, settings: Settings, rng: np.random.Generator, bar: Bar) -> Chains:
        """`settings.thin` moves for each draw. Ctrl-C keeps the draws so far.

        If the function's tape proves wrong, in a chain or at the draws, the run starts again.
        """
        while True:
            stage = self.function.stage
            try:
                chains = self._run_at(stage, settings, rng, bar)
            except _WrongTapeError as error:
                self.function.advance_to(error.args[0])
                continue
            self.function.verify(_points_to_verify(chains))
            if self.function.stage is stage:
                return chains
            if chains.interrupted:
                raise KeyboardInterrupt("Interrupted before any right draw was made.")

    def _run_at(
        self, stage: Stage, settings: Settings, rng: np.random.Generator, bar: Bar
    ) -> Chains:
        generators = rng.spawn(settings.chains)
        target_accept = settings.target_accept or _USUAL_ACCEPTANCE
        prepare(self.function, self.coordinates)

        @np.errstate(all="ignore")
        def chain(number: int, progress: Progress) -> Chain:
            chain_rng = generators[number]
            nuts = Nuts(self.function, self.coordinates, settings.max_treedepth, chain_rng)
            tuner, walk = StepTuner(nuts, target_accept), _Walk(self, nuts, chain_rng)

            def draw() -> dict[str, Any]:
                statistics = walk.draw(settings.thin)
                if self.function.stage is not stage:
                    raise _WrongTapeError(self.function.stage)
                return statistics

            for done in range(settings.tune):
                if progress(done):
                    return Chain(np.zeros(0), {})
                tuner.learn(draw()["acceptance_rate"])
            tuner.settle()
            records, rows, normals = [], [], chain_rng.standard_normal(self.normals)
            for done in range(settings.tune, settings.tune + settings.draws):
                if progress(done):
                    break
                rows.append(draw())
                fresh = chain_rng.standard_normal(self.normals)
                normals = _ANTITHESIS * normals + np.sqrt(1 - _ANTITHESIS**2) * fresh
                record = walk.position.judgement.record(normals, chain_rng)
                records.append(np.concatenate([walk.position.point, record]))
            names = rows[0] if rows else ()
            statistics = {name: np.array([row[name] for row in rows]) for name in names}
            return Chain(np.array(records), statistics)

        chains = sample_chains(chain, settings, settings.tune + settings.draws, bar)
        points, records = np.split(chains.records, [self.coordinates.size], axis=2)
        return replace(chains, records=records, points=points)
