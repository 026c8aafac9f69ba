"""Our uses of what Numba, PyTensor, PyMC and nutpie do not promise to keep.

An upgrade that breaks one fails here, by name. An override that lost its base would fail nowhere
else: it would simply never be called.
"""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import cepstral_bayes as cb
from cepstral_bayes.model.own_priors import usual_transform
from cepstral_bayes.ops.numba_backend import compile_without_gil
from cepstral_bayes.sampling.nutpie_chain import run_chain

PACKAGE = Path(cb.__file__).parent
KERNEL_PLUMBING = {
    f"jit/{name}.py" for name in ("intrinsics", "kernel_cache", "native", "pipeline")
}
HOMES = {
    "numba.core": KERNEL_PLUMBING,
    "numba.np": {"jit/intrinsics.py"},
    "pytensor.link.numba": {"ops/numba_backend.py"},
    "pymc.distributions.transforms._default_transform": {"model/own_priors.py"},
    "nutpie": {"sampling/nutpie_chain.py"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_private_part_is_used_only_in_its_home():
    users = {part: set() for part in HOMES}
    for path in PACKAGE.rglob("*.py"):
        for name in imports_of(path):
            for part in HOMES:
                if f"{name}.".startswith(f"{part}."):
                    users[part].add(path.relative_to(PACKAGE).as_posix())
    assert users == HOMES


def overrides():
    for name in ("jit.pipeline", "jit.kernel_cache", "ops.numba_backend"):
        module = import_module(f"cepstral_bayes.{name}")
        for kind in vars(module).values():
            if inspect.isclass(kind) and kind.__module__ == module.__name__:
                for method in vars(kind).values():
                    if getattr(method, "__override__", False) is True:
                        yield pytest.param(kind, method, id=method.__qualname__)


@pytest.mark.parametrize(("kind", "method"), list(overrides()))
def test_a_method_that_we_override_is_still_there(kind, method):
    library = next(base for base in kind.__mro__ if not base.__module__.startswith(cb.__name__))
    theirs = getattr(library, method.__name__, None)
    assert theirs, f"{library.__module__}.{library.__name__} has lost {method.__name__}"
    counts = [len(inspect.signature(function).parameters) for function in (theirs, method)]
    assert counts[0] == counts[1], f"{theirs.__qualname__} now takes {inspect.signature(theirs)}"


def test_numba_still_has_the_attributes_that_we_read():
    dispatcher = numba.njit(cache=True)(imports_of)
    cache, codegen = dispatcher._cache, dispatcher.targetctx.codegen()
    needs = [
        (cache, ["_impl", "_cache_path", "_cache_file"]),
        (cache._cache_file, ["_dump", "_open_for_write", "_data_path"]),
        (codegen, ["_data_layout", "_pass_builder", "_tm"]),
        (codegen.create_library("any"), ["_codegen", "_final_module", "_ensure_finalized"]),
    ]
    lost = [
        f"{type(o).__name__}.{name}" for o, names in needs for name in names if not hasattr(o, name)
    ]
    assert not lost


def test_pytensor_still_gives_a_bare_function_that_releases_the_gil():
    x = pt.dvector()
    function = compile_without_gil([x], [x + 1])
    assert function.targetoptions["nogil"]
    np.testing.assert_array_equal(function(np.zeros(2)), [[1, 1]])


def test_pymc_still_tells_a_variables_usual_transform():
    assert usual_transform(pm.Normal.dist()) is None
    assert usual_transform(pm.HalfNormal.dist()).name == "log"


def test_nutpie_still_runs_a_python_density_and_shows_each_draw_once():
    draws = []
    statistics = run_chain(
        2,
        lambda z: (-z @ z / 2, -z),
        start=lambda: np.ones(2),
        on_draw=lambda z: draws.append(z.copy()),
        should_stop=lambda: False,
        draws=20,
        tune=30,
        seed=1,
    )
    assert {len(values) for values in statistics.values()} == {len(draws)} == {50}
    np.testing.assert_allclose(statistics["lp"], -np.sum(np.square(draws), axis=1) / 2)
