"""Chains of NUTS on a cheap density q, whose moves the exact density p accepts or rejects.

One or more NUTS transitions on q propose x' from x. They are reversible with respect to q. So if x'
is accepted with probability min(1, w(x') / w(x)), where w = p / q, then p is the chain's stationary
distribution. This is Liu's surrogate transition (Monte Carlo Strategies in Scientific Computing,
2001, section 9.4). Where q is itself exact, w is 1 and every move is accepted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..jit.tape import Recordable, Stage
from ..progress import Bar
from .chains import Chain, Chains, SamplerSettings, sample_chains
from .nuts import Nuts, State, StepTuner, Transition, prepare
from .parallel import Progress
from .transport import TransportMap

_USUAL_ACCEPTANCE = 0.8
_TAIL_SDS = 2.5
# The correlation ρ between the standard normals of successive draws, which stay standard normal.
# It multiplies the Monte Carlo variance of their mean by (1 + ρ) / (1 - ρ) = 0.5, and that of
# their variance by (1 + ρ²) / (1 - ρ²) = 1.24.
_ANTITHESIS = -0.33
CORRECTION_STATISTICS = ("accepted", "log_weight", "proposed_log_weight")
_COMBINED_STATISTICS: dict[str, np.ufunc] = {
    "diverging": np.logical_or,
    "accepted": np.logical_or,
    "reached_max_treedepth": np.logical_or,
    "tree_depth": np.maximum,
    "n_steps": np.add,
}


class WeightedPoint(NamedTuple):
    """A point's log weight, log p - log q, and how to make a draw of it."""

    log_weight: float
    # What is kept of a draw at that point, given the `Sampler`'s normals and a generator.
    record: Callable[[Array, np.random.Generator], Array]


WeightFunction = Callable[[Any], WeightedPoint]  # from q's evaluation at a point


def holding_time(chains: Chains) -> float:
    """How many draws in a row share the point of a draw that is picked at random.

    If the chains stay at successive points for h₁, h₂, ... draws, this is Σ h² / Σ h.
    """
    moved = np.diff(chains.points[..., 0], prepend=np.nan) != 0
    stays = np.diff(np.flatnonzero(np.append(moved, True)))  # the length of each run of one point
    # A draw falls in a run in proportion to its length.
    return float(np.sum(stays**2) / np.sum(stays))


def thinned(chains: Chains, length: int) -> Chains:
    """Keep `length` evenly spread draws of each chain.

    The statistics of a kept draw, such as its steps and divergences, also cover the draws that were
    dropped just before it.
    """
    ends = np.arange(1, length + 1) * chains.length // length
    starts = np.r_[0, ends[:-1]]
    kept = chains.at(ends - 1)
    for name, combine in _COMBINED_STATISTICS.items():
        kept.statistics[name] = combine.reduceat(chains.statistics[name], starts, axis=1)
    rates = np.add.reduceat(chains.statistics["acceptance_rate"], starts, axis=1)
    kept.statistics["acceptance_rate"] = rates / (ends - starts)
    return kept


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
    weighted: WeightedPoint


class _Walk:
    """One chain's position, and the Metropolis step that moves it."""

    def __init__(
        self, sampler: "Sampler", nuts: Nuts, arrival: Transition, rng: np.random.Generator
    ) -> None:
        self._sampler = sampler
        self._nuts = nuts
        self._rng = rng
        self.position = self._weighed(arrival)

    def _weighed(self, arrival: Transition) -> _Position:
        point = self._sampler.coordinates.point(arrival.state.z)
        evaluation = self._sampler.function(point)
        weighted = self._sampler.weigh(evaluation)
        if not np.isfinite(weighted.log_weight):
            weighted = weighted._replace(log_weight=-np.inf)
        return _Position(arrival, point, float(evaluation.value) + weighted.log_weight, weighted)

    def draw(self, moves: int) -> dict[str, Any]:
        """Make this many moves, and return statistics that cover all of them.

        Each move proposes x' by NUTS on q, and accepts it with probability min(1, w(x') / w(x)).
        The caller makes the draw's record from the final `position`.
        """
        transitions = []
        moved = False
        for _ in range(moves):
            state = self.position.arrival.state
            for _ in range(self._sampler.transitions):
                transitions.append(self._nuts.transition(state))
                state = transitions[-1].state
            proposal = self._weighed(transitions[-1])
            current = self.position.weighted.log_weight
            # Metropolis: with probability min(1, w' / w), since -log U is exponential.
            if proposal.weighted.log_weight >= current - self._rng.standard_exponential():
                self.position = proposal
                moved = True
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
            "log_weight": self.position.weighted.log_weight,
            "proposed_log_weight": proposal.weighted.log_weight,
        }


@dataclass(frozen=True)
class Sampler:
    """Runs chains of NUTS on q, and corrects them to p by the weights that `weigh` gives.

    Each draw's record is made from a vector of standard normals, which is updated at every draw,
    whether or not the move was accepted. With ρ = `_ANTITHESIS` and new standard normals ε,

        normals = ρ normals + √(1 - ρ²) ε
    """

    function: Recordable  # q
    coordinates: TransportMap
    weigh: WeightFunction
    normals: int = 0  # how many standard normals a record takes
    transitions: int = 1  # the number of NUTS transitions on q in each move
    # A pilot run keeps no draw, so a tape that is wrong only in its tails can do no harm there.
    is_pilot: bool = False

    def run(
        self,
        settings: SamplerSettings,
        rng: np.random.Generator,
        bar: Bar,
        after: Chains | None = None,
    ) -> Chains:
        """Make `settings.thin` moves for each draw. Ctrl-C keeps the draws so far.

        With `after`, each chain goes on from its last draw there, and with the same step size.
        If the function's tape proves wrong, in a chain or at the draws, the run starts again.
        """
        while True:
            stage = self.function.stage
            try:
                chains = self._run_at(stage, settings, rng, bar, after)
            except _WrongTapeError as error:
                self.function.advance_to(error.args[0])
                continue
            if not self.is_pilot:
                self.function.verify(_points_to_verify(chains))
            if self.function.stage is stage:
                return chains
            if chains.interrupted:
                raise KeyboardInterrupt("Interrupted before any right draw was made.")

    def _resumed(self, nuts: Nuts, earlier: Chains, number: int) -> Transition:
        """The transition that brought an earlier chain to its last draw, in the present map."""
        z = self.coordinates.inverse(earlier.points[number, -1])
        evaluation = self.coordinates.density(self.function, z)
        last = {name: values[number, -1].item() for name, values in earlier.statistics.items()}
        nuts.step_size = earlier.statistics["step_size"][number].mean()
        statistics = {name: last[name] for name in Transition._fields if name != "state"}
        return Transition(State(z, evaluation.value, evaluation.gradient), **statistics)

    def _run_at(
        self,
        stage: Stage,
        settings: SamplerSettings,
        rng: np.random.Generator,
        bar: Bar,
        after: Chains | None,
    ) -> Chains:
        generators = rng.spawn(settings.chains)
        target_accept = settings.target_accept or _USUAL_ACCEPTANCE
        prepare(self.function, self.coordinates)

        @np.errstate(all="ignore")
        def chain(number: int, progress: Progress) -> Chain:
            chain_rng = generators[number]
            nuts = Nuts(self.function, self.coordinates, settings.max_treedepth, chain_rng)
            if after is None:
                arrival = nuts.transition(nuts.start())
            else:
                arrival = self._resumed(nuts, after, number)
            tuner = StepTuner(nuts, target_accept)
            walk = _Walk(self, nuts, arrival, chain_rng)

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
            records = []
            rows = []
            normals = chain_rng.standard_normal(self.normals)
            for done in range(settings.tune, settings.tune + settings.draws):
                if progress(done):
                    break
                rows.append(draw())
                fresh = chain_rng.standard_normal(self.normals)
                normals = _ANTITHESIS * normals + np.sqrt(1 - _ANTITHESIS**2) * fresh
                record = walk.position.weighted.record(normals, chain_rng)
                records.append(np.concatenate([walk.position.point, record]))
            names = rows[0] if rows else ()
            statistics = {name: np.array([row[name] for row in rows]) for name in names}
            return Chain(np.array(records), statistics)

        chains = sample_chains(chain, settings, settings.tune + settings.draws, bar)
        points, records = np.split(chains.records, [self.coordinates.size], axis=2)
        return replace(chains, records=records, points=points)
