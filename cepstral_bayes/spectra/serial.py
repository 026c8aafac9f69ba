"""Spectra and priors as JSON values, and as text such as "AR1() * Cepstral(2) + Nugget()"."""

import ast
from typing import Any

import numpy as np

from ..errors import InputError
from .base import Component, Composite, Spectrum
from .cepstral import Cepstral
from .components import AR1, Matern, Nugget
from .priors import Prior

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (AR1, Cepstral, Matern, Nugget)}


def encode(value: Any) -> Any:
    """Turn a spectrum, a prior or numbers into lists and dicts that JSON can hold."""
    if isinstance(value, Prior):
        return {"prior": value.distribution, "parameters": value.parameters}
    if isinstance(value, Spectrum):
        parts = value._components
        places = {id(part): i for i, part in enumerate(parts)}
        return {
            "components": [[type(part).__name__, _settings(part)] for part in parts],
            "terms": [[places[id(factor)] for factor in term] for term in value._terms],
        }
    if isinstance(value, dict):
        return {"by_lag": [[lag, entry] for lag, entry in value.items()]}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _settings(part: Component) -> dict[str, Any]:
    """Return the encoded arguments from which `_component` can build this component again."""
    settings = {name: encode(value) for name, value in part._arguments().items()}
    if isinstance(part, Cepstral) and part._level_sd != Cepstral._level_sd:
        settings["level_sd"] = part._level_sd
    return settings


def _component(kind: str, settings: dict[str, Any]) -> Component:
    arguments = {name: decode(value) for name, value in settings.items()}
    level_sd = arguments.pop("level_sd", None)
    if isinstance(arguments.get("theta"), Prior):
        arguments.pop("prior_scale", None)  # an older file may hold one, which did nothing
    part = _KINDS[kind](**arguments)
    if level_sd is not None:
        part._level_sd = level_sd
    return part


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if not isinstance(value, dict):
        return value
    if "prior" in value:
        return Prior(value["prior"], **value["parameters"])
    if "by_lag" in value:
        return {
            lag if isinstance(lag, str) else tuple(lag): entry for lag, entry in value["by_lag"]
        }
    if any(kind not in _KINDS for kind, _ in value["components"]):
        raise InputError(
            "This fit has a custom spectrum, whose code is not saved. Pass it again: load(path, "
            "spectrum=...)."
        )
    parts = [_component(kind, settings) for kind, settings in value["components"]]
    terms = tuple(tuple(parts[i] for i in term) for term in value["terms"])
    return parts[0] if terms == ((parts[0],),) else Composite(terms)


def parse_spectrum(text: str) -> Spectrum:
    """Read a spectrum as it is written in Python, without running it. "ar1" means "AR1()"."""
    kinds = {name.lower(): kind for name, kind in _KINDS.items()} | {"prior": Prior}

    def build(node: ast.expr) -> Any:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Mult):
            left = build(node.left)
            right = build(node.right)
            if not (isinstance(left, Spectrum) and isinstance(right, Spectrum)):
                raise ValueError("only spectra can be added or multiplied")
            return left + right if isinstance(node.op, ast.Add) else left * right
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func).removeprefix("cb.")
        if name.lower() in kinds:
            return kinds[name.lower()](
                *map(build, call.args), **{str(k.arg): build(k.value) for k in call.keywords}
            )
        if isinstance(call.func, ast.Name):
            raise ValueError(f"{name} is unknown")
        return ast.literal_eval(node)

    try:
        spectrum = build(ast.parse(text.strip(), mode="eval").body)
        if not isinstance(spectrum, Spectrum):
            raise ValueError("it is no spectrum")
    except (SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read the spectrum {text!r}: {str(error).rstrip('.')}. Combine "
            f"{', '.join(_KINDS)} "
            'with * and +, as in "AR1() * Cepstral(2) + Nugget()".'
        ) from None
    return spectrum
