import gc
import os
from pathlib import Path

# Test workers run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("CEPSTRAL_BAYES_QUIET", "1")

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


def pytest_collection_finish():
    """The libraries' objects are never garbage, and searching them takes a tenth of the time."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture
def uncompiled():
    """PyTensor's own Ops run in Python, where some would each spend seconds in a compiler."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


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


@pytest.fixture
def read(tmp_path):
    """Read a text as the table in a CSV file."""
    import cepstral_bayes as cb

    def read_text(text, **options):
        (tmp_path / "field.csv").write_text(text)
        return cb.read(tmp_path / "field.csv", **options)

    return read_text


@pytest.fixture
def rng():
    return np.random.default_rng(20140201)


@pytest.fixture(scope="session")
def small_fit():
    """A composite model of a gappy 12 x 10 field, and its posterior."""
    import reference as ref

    import cepstral_bayes as cb

    rng = np.random.default_rng(1)
    field = ref.simulate(ref.density(ref.MILD, (0.6, 0.3), 0.4), (12, 10), rng) + 0.1 * np.arange(
        10
    )
    field[3, 4:7] = field[0, 0] = np.nan
    model = cb.FieldModel(
        "value ~ col", field, cb.AR1() * cb.Cepstral(1, prior_scale="learned") + cb.Nugget()
    )
    return model, model.sample(400, chains=2, random_seed=1, compute_convergence_checks=False)
