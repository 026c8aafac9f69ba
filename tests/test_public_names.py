"""What users may rely on. Run this file to print the list afresh."""

import argparse
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import cepstral_bayes as cb
from cepstral_bayes.cli.arguments import parser


def public_objects(module=cb, prefix="cb"):
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public_objects(found, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", found


def arguments(name, function):
    """A line each, so that a new argument adds a line and changes none."""
    parameters = inspect.signature(function).parameters.values()
    for position, one in enumerate(p for p in parameters if p.name not in ("self", "cls")):
        place = f" at {position}" if one.kind is one.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({one.replace(annotation=one.empty)}){place}"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(cb.__name__)]
    is_result = dataclasses.is_dataclass(kind)
    if not (is_result or issubclass(kind, Exception)):
        yield from arguments(name, kind.__new__ if "__new__" in vars(kind) else kind)
    names = {n for base in ours for n in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if is_result else set()
    for member in sorted(n for n in names if not n.startswith(("_", "rv_"))):
        yield f"{name}.{member}"
        if inspect.isroutine(found := getattr(kind, member, None)) and callable(found):
            yield from arguments(f"{name}.{member}", found)


def surface():
    for name, found in public_objects():
        yield name
        yield from members(name, found) if inspect.isclass(found) else arguments(name, found)
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, own in commands.choices.items():
        for action in own._actions[1:]:
            yield f"cepstral-bayes {command} {' '.join(action.option_strings) or action.metavar}"


def test_no_public_name_is_lost_or_added_by_accident():
    listed = Path(__file__).with_name("fixtures").joinpath("public_names.txt").read_text()
    assert set(surface()) == set(listed.splitlines())


def test_every_public_name_is_documented():
    assert not [name for name, found in public_objects() if not found.__doc__]


def test_the_api_reference_shows_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    page = (tmp_path / "api" / "index.html").read_text()
    for name, _ in public_objects():
        *module, own = name.split(".")[1:]
        assert re.search(rf'id="{".".join([cb.__name__, *module])}(\.\w+)?\.{own}"', page), name


if __name__ == "__main__":
    print(*surface(), sep="\n")
