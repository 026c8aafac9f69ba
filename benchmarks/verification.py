"""The share of a warm default fit's CPU time that goes to verifying its tapes against PyTensor.

Each case is fitted once to warm up, and then with three seeds. The time is taken inside the
functions that verify, in the chains' processes too, so it is not a difference of two noisy times.
CEPSTRAL_BAYES_DATA names the folder of agridat's trials.
"""

import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from common import machine
from own_cases import own_model, table_of

import cepstral_bayes as cb
from cepstral_bayes.ops.tape.function import Differentiated, Function

SEEDS = (1, 2, 3)
TRIALS = ("stroup.nin", "kirk.potato", "gilmour.serpentine", "federer.diagcheck")
HAND_WRITTEN = ("linear:24", "hierarchical:24", "trial:stroup.nin")
SPENT = multiprocessing.Value("d", 0.0)  # shared with forked chains
_state = threading.local()


def timed(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def wrapper(*arguments: Any) -> Any:
        if getattr(_state, "inside", False):  # one of these methods calls another
            return method(*arguments)
        _state.inside = True
        began = time.thread_time()
        try:
            return method(*arguments)
        finally:
            _state.inside = False
            with SPENT.get_lock():
                SPENT.value += time.thread_time() - began

    return wrapper


def measure(fit: Callable[..., Any], seed: int) -> tuple[float, float]:
    """The fit's CPU-seconds, and the share of them that verified."""
    SPENT.value = 0.0
    began = sum(os.times()[:4])
    fit(random_seed=seed, progressbar=False)
    seconds = sum(os.times()[:4]) - began
    return seconds, SPENT.value / seconds


def fit_trial(name: str, **options: Any) -> Any:
    table, formula = table_of(f"trial:{name}")
    return cb.FieldModel(formula, table).sample(**options)


def fit_own(case: str, **options: Any) -> Any:
    return cb.sample(own_model(case), **options)


def main() -> None:
    warnings.simplefilter("ignore")
    Function._is_confirmed = timed(Function._is_confirmed)
    for name in ("_is_confirmed", "_reconsidered", "verify"):
        setattr(Differentiated, name, timed(getattr(Differentiated, name)))
    fits = {name: partial(fit_trial, name) for name in TRIALS}
    fits |= {f"hand-written {case}": partial(fit_own, case) for case in HAND_WRITTEN}
    print(machine())
    for name, fit in fits.items():
        runs = [measure(fit, seed) for seed in (0, *SEEDS)]
        shown = [f"{share:.1%} of {seconds:.1f} s" for seconds, share in runs]
        print(f"{name}: first {shown[0]}; warm {', '.join(shown[1:])}", flush=True)


if __name__ == "__main__":
    main()
