"""Every package that the source imports is one that an install is sure to bring."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def names(requirements):
    return {re.match(r"[\w.-]+", one)[0].lower().replace("_", "-") for one in requirements}


REQUIRED = names(PROJECT["dependencies"])
EXTRAS = names(
    requirement
    for extra, requirements in PROJECT["optional-dependencies"].items()
    if extra != "dev"
    for requirement in requirements
)


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom) and not node.level:
        return [node.module]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(
        ("optional", "import_module")
    ):
        return [first.value for first in node.args[:1] if isinstance(first, ast.Constant)]
    return []


def test_every_import_is_declared_and_no_module_needs_an_extra_to_load():
    providers, undeclared = packages_distributions(), set()
    for path in (ROOT / "cepstral_bayes").rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            # PyTensor's JAX backend alone loads this file.
            at_load = node in tree.body and "jax" not in path.stem
            for top in {module.split(".")[0] for module in imported(node)}:
                allowed = REQUIRED if at_load else REQUIRED | EXTRAS
                ours = top in (*sys.stdlib_module_names, "cepstral_bayes", "")
                if not (ours or names(providers.get(top, [top])) & allowed):
                    undeclared.add((top, path.name))
    assert not undeclared


def test_each_dependency_has_a_lowest_version_and_a_tested_one():
    """`.ci/lowest` installs the first bound of each."""
    assert all(re.match(r"[\w.-]+>=\d", one) for one in PROJECT["dependencies"])
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert names(line for line in lines if "==" in line) >= REQUIRED | EXTRAS
