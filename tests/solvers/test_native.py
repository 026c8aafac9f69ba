import gc
import os
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import numpy as np
import pytest
from numba import typeof, types

from cepstral_bayes import progress
from cepstral_bayes.jit.intrinsics import empty, integer_zeros, move, reshaped, zeros
from cepstral_bayes.jit.native import helper, kernel, read_only

NOTICE = "Compiling numerical kernels. This happens once"


@kernel(types.int64, types.int64)
def allocated(rows, cols):
    return zeros(rows, cols), integer_zeros(cols), empty(2, rows, cols)


@kernel(read_only(1), types.int64)
def shifted(values, rows):
    copy = empty(len(values))
    move(values, copy)
    move(copy[:-1], copy[1:])
    return reshaped(copy, rows, 2)


class Line(NamedTuple):
    values: np.ndarray
    offset: float


@helper
def scaled(value, factor=1):
    if value < 0:
        raise ValueError("negative")
    return value * factor


@kernel(typeof(Line(np.ones(1), 0.0)))
def total(line):
    first = shifted(line.values, 1)[0, 1]
    return scaled(first, 2) + scaled(first, 3) + scaled(line.offset)


def test_arrays_are_allocated_as_numpy_would():
    floats, integers, unset = allocated(3, 4)
    np.testing.assert_array_equal(floats, np.zeros((3, 4)), strict=True)
    np.testing.assert_array_equal(integers, np.zeros(4, np.int64), strict=True)
    assert unset.strides == np.empty((2, 3, 4)).strides
    assert allocated(0, 4)[0].shape == (0, 4)
    for shape in [(-1, 4), (-1, -1), (-1, 0), (2**40, 2**40)]:
        with pytest.raises(MemoryError):
            allocated(*shape)


def test_a_view_keeps_its_memory_and_stays_within_it():
    np.testing.assert_array_equal(shifted(np.arange(5.0), 2), [[0, 0], [1, 2]])
    with pytest.raises(ValueError, match="too small"):
        shifted(np.arange(5.0), 3)


def test_a_kernel_calls_helpers_and_kernels_and_passes_on_their_errors():
    assert total(Line(np.array([2.0, 7.0]), 0.5)) == 10.5
    assert len(scaled.signatures) <= 2  # with and without the factor, but not for each constant
    assert gc.isenabled()
    with pytest.raises(ValueError, match="negative"):
        total(Line(np.ones(2), -1.0))
    with pytest.raises(ValueError, match="too small"):
        total(Line(np.ones(1), 0.0))


@pytest.mark.slow
def test_a_cached_kernel_follows_the_kernel_it_calls_and_only_compiling_is_announced(tmp_path):
    header = "from numba import types\nfrom cepstral_bayes.jit.native import kernel\n"
    function = "@kernel(types.float64)\ndef {}(x):\n    return {}\n"
    outer = header + "import inner\n" + function.format("run", "2 * inner.step(x)")
    (tmp_path / "outer.py").write_text(outer)
    script = (
        "import outer; from cepstral_bayes import progress; "
        "progress._compile_notice.seconds_left = 0; print(outer.run(1.0))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "CEPSTRAL_BAYES_QUIET": ""}

    def run():
        command = [sys.executable, "-B", "-c", script]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        return float(done.stdout), done.stderr.count(NOTICE)

    (tmp_path / "inner.py").write_text(header + function.format("step", "x + 1"))
    assert [run(), run()] == [(4, 1), (4, 0)]
    (tmp_path / "inner.py").write_text(header + function.format("step", "x + 20"))
    assert run() == (42, 1)


@pytest.fixture
def notice(monkeypatch):
    monkeypatch.delenv("CEPSTRAL_BAYES_QUIET", raising=False)
    monkeypatch.setattr(progress, "_compile_notice", progress._CompileNotice())
    return progress._compile_notice


def compile_in_a_thread(seconds):
    def work():
        with progress.compiling():
            time.sleep(seconds)

    worker = threading.Thread(target=work)
    worker.start()
    worker.join()


def test_short_compilations_add_up_to_one_notice(notice, capsys):
    compile_in_a_thread(0.01)
    assert not capsys.readouterr().err
    for _ in range(4):
        compile_in_a_thread(0.4)
    out, err = capsys.readouterr()
    assert not out and err.count(NOTICE) == 1


def test_the_notice_can_be_silenced_in_every_thread(notice, capsys, monkeypatch):
    notice.seconds_left = 0.0
    with progress.silenced(True), progress.silenced(False):
        compile_in_a_thread(0.1)
    with monkeypatch.context() as patch:
        patch.setenv("CEPSTRAL_BAYES_QUIET", "1")
        compile_in_a_thread(0.1)
    with pytest.raises(KeyError), progress.silenced(True):
        raise KeyError
    assert not capsys.readouterr().err
    with progress.silenced(False):
        compile_in_a_thread(0.1)
    assert NOTICE in capsys.readouterr().err
