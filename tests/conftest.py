import os
from pathlib import Path

# Test workers run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real field trials, which the project does not ship."""
    folder = Path(os.environ.get("CEPSTRAL_BAYES_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "mercer.wheat.uniformity.txt").exists():
        reason = "needs the agridat tables: set CEPSTRAL_BAYES_DATA to their folder"
        if os.environ.get("CEPSTRAL_BAYES_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def trial(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.txt", sep="\t")
