"""One chain of nutpie's NUTS on a Python function.

`pm.sample`'s way into nutpie would compile the model again. This one goes through parts that nutpie
does not document, and is the only code that does; tests/test_private_uses.py checks them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array

# nutpie's names for the sampler's statistics, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "energy": "energy",
    "energy_error": "energy_error",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


def run_chain(
    size: int,
    log_density: Callable[[Array], tuple[float, Array]],
    start: Callable[[], Array],
    on_draw: Callable[[Array], None],
    should_stop: Callable[[], bool],
    **options: Any,
) -> dict[str, np.ndarray]:
    """The statistics of every draw, those of tuning included. `options` go to `nutpie.sample`."""
    import nutpie  # slow to import, and only latent fields need it
    import pyarrow
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(z: Array) -> dict[str, Array]:
        on_draw(z)
        return {"unused": np.zeros(1)}

    model = from_pyfunc(
        size,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *_: expand,
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(1,)],
        expanded_names=["unused"],
        make_initial_point_fn=lambda _: start(),
    )
    sampler = nutpie.sample(
        model,
        chains=1,
        cores=1,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
        **options,
    )
    trace = None
    while trace is None:
        try:
            trace = sampler.wait(timeout=0.2)
        except TimeoutError:
            if should_stop():
                trace = sampler.abort()
    _, (statistics,) = trace.get_arrow_trace()
    return {
        arviz_name: np.array(pyarrow.array(statistics.column(name)))
        for name, arviz_name in _STATISTICS.items()
    }
