"""What the benchmarks share: checkpoints, timing, and a description of the machine."""

import json
import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cepstral_bayes.solvers.fourier import draw_field
from cepstral_bayes.spectra.integrals import value_of

ROOT = Path(__file__).parents[1]
CHECKPOINTS = Path(
    os.environ.get("CEPSTRAL_BAYES_CHECKPOINTS", ROOT / "benchmarks" / "checkpoints")
)
FIGURES = ROOT / "docs" / "figures"

# The straw yields' maximum likelihood estimates: Table 1 of McElroy and Holan (2014).
STRAW_THETA = {
    **{(0, 0): -0.871, (0, 1): 0.144, (0, 2): -0.015},
    **{(1, -2): -0.028, (1, -1): 0.067, (1, 0): 0.383, (1, 1): -0.017, (1, 2): -0.055},
    **{(2, -2): 0.009, (2, -1): 0.132, (2, 0): 0.271, (2, 1): 0.001, (2, 2): -0.003},
}
STRAW_BETA = (7.646, -0.035, -0.059)


def remembered(name: str, work: Callable[[], Any]) -> Any:
    """The result of `work`, kept as JSON so that a run can be stopped and taken up again."""
    path = CHECKPOINTS / f"{name}.json"
    if not path.exists():
        CHECKPOINTS.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(work(), default=lambda value: value.tolist()))
        draft.replace(path)
    return json.loads(path.read_text())


def median_time(work: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> float:
    """Seconds a call: the median over about `seconds`, after one call to warm up."""
    work()
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 2]


def side_by_side(*works: Callable[[], Any], rounds: int = 15) -> np.ndarray:
    """Seconds a call (round, work). The works take turns, so a busy spell slows them all."""
    return np.array([[median_time(work, 0.1, 1) for work in works] for _ in range(rounds)])


def machine() -> str:
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = next(
            (
                line.split(":")[1].strip()
                for line in info.read_text().splitlines()
                if "model name" in line
            ),
            cpu,
        )
    libraries = ", ".join(
        f"{name} {version(name)}"
        for name in ("pymc", "pytensor", "nutpie", "numba", "numpy", "scipy")
    )
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {libraries}"


def figure(value: float) -> str:
    """Three significant digits, with no exponent on large numbers."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def print_table(rows: list[dict[str, Any]]) -> None:
    """As Markdown, ready for the manual."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")
    for row in rows:
        cells = (
            figure(v) if isinstance(v := row.get(name, ""), float) else str(v) for name in names
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def simulate(
    spectrum: Any, shape: tuple[int, int], rng: np.random.Generator, beta: Any = (0, 0, 0)
) -> pd.DataFrame:
    """A table of one field plus a plane, with rows and columns numbered from 1."""
    field = draw_field(value_of(spectrum.acf((shape[0] - 1, shape[1] - 1))), rng)
    rows, cols = np.indices(shape).reshape(2, -1) + 1
    return pd.DataFrame(
        {
            "row": rows,
            "col": cols,
            "value": field.ravel() + beta[0] + beta[1] * rows + beta[2] * cols,
        }
    )
