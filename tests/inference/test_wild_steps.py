"""Wild steps, stuck chains and damaged caches cost time, and never raise."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import CheckAndRaise
from scipy import special

import cepstral_bayes as cb
from cepstral_bayes.inference.evaluation import PosteriorEvaluation
from cepstral_bayes.jit.kernel_cache import CheckedFiles
from cepstral_bayes.model import method_of
from cepstral_bayes.ops.tape.function import Differentiated
from cepstral_bayes.sampling.importance import largest_k, smoothed_weights
from cepstral_bayes.sampling.mode import find_mode


@pytest.mark.parametrize("term", ["us(farm)", pytest.param("fa(farm, 1)", marks=pytest.mark.slow)])
def test_a_wild_point_is_rejected_or_can_be_kept(term, rng):
    farms, rows, cols = np.indices((3, 3, 4)).reshape(3, -1)
    table = pd.DataFrame({"farm": farms, "row": rows, "col": cols, "y": rng.normal(size=36)})
    table["gen"] = (rows + 2 * cols) % 5
    model = cb.FieldModel(f"y ~ ({term}|gen)", table, cb.AR1() + cb.Nugget(), site="farm")
    target = method_of(model).density()
    kept = 0
    for size in np.repeat([3, 15, 40, 1000], 12):
        evaluation = target.function(size * rng.normal(size=target.size))
        if evaluation.finite:
            kept += len(target.record(evaluation, rng)) > 0
    assert 12 <= kept < 48


def test_a_search_steps_back_from_algebra_that_raises():
    point = pt.tensor("point", shape=(1,))
    # The slope hardly changes on the way to the mode at 1, so the search overshoots.
    checked = CheckAndRaise(np.linalg.LinAlgError, "singular")(point[0], point[0] < 1.2)
    value = -pt.sqrt(1 + 100 * (checked - 1) ** 2)
    function = Differentiated(point, value, PosteriorEvaluation, log_likelihood=2 * point)
    failed = function(np.array([2.0]))
    assert np.isnan(np.r_[failed.value, failed.gradient, failed.log_likelihood]).all()
    assert find_mode(function, np.array([0.5])).point == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("tied", [12, 30, 50])
def test_tied_ratios_keep_their_weights_and_are_not_vouched_for(tied, rng):
    ratios = np.r_[rng.normal(size=100 - tied), np.full(tied, 4.0)]
    weights, k = smoothed_weights(ratios)
    assert weights.sum() == pytest.approx(1) and not np.isnan(k)
    if tied >= 20:  # the whole tail
        np.testing.assert_allclose(weights, special.softmax(ratios))
        assert k > largest_k(100)


def test_the_limit_of_pareto_k():
    assert [largest_k(n) for n in (100, 1000, 10_000)] == pytest.approx([0.5, 2 / 3, 0.7])


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda old: old[: len(old) // 2], lambda old: old.replace(b"code", b"cold")],
    ids=["empty", "cut", "changed"],
)
def test_a_damaged_kernel_is_a_miss_and_is_replaced(tmp_path, suffix, damage):
    files = CheckedFiles(str(tmp_path), "kernel", "code")
    files.save("key", "code")
    path = next(tmp_path.glob(f"*.{suffix}"))
    path.write_bytes(damage(path.read_bytes()))
    assert files.load("key") is None
    files.save("key", "code")
    assert files.load("key") == "code"


def test_an_index_that_outran_its_data_revives_nothing(tmp_path):
    CheckedFiles(str(tmp_path), "kernel", "old source").save("old key", "old code")
    files = CheckedFiles(str(tmp_path), "kernel", "new source")
    files._save_index({"new key": next(tmp_path.glob("*.nbc")).name})
    assert files.load("new key") is None


@pytest.mark.slow
def test_a_graph_whose_cached_code_was_cut_short_compiles_again(tmp_path):
    script = (
        "import numpy as np, pytensor.tensor as pt\n"
        "from cepstral_bayes.ops.tape.compiled import CompiledDensity\n"
        "x = pt.tensor(shape=(1,))\n"
        "print(CompiledDensity(x, x @ x)(np.array([3.0])).value)"
    )
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    for _ in range(2):
        assert float(subprocess.check_output([sys.executable, "-c", script], env=environment)) == 9
        cached = list(tmp_path.rglob("*.nbc"))
        assert cached
        for path in cached:
            path.write_bytes(b"")
