import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import cepstral_bayes as cb

PACKAGE = Path(cb.__file__).parent
LAYERS = [
    *("arrays", "caches", "errors", "log_density", "progress", "seeds", "workers"),
    *("data", "datasets", "filling"),
    *("jit", "solvers", "sampling", "ops", "spectra"),
    *(
        "distributions",
        "regression",
        "problem",
        "inference",
        "posterior",
        "model",
        "execution",
    ),
    *("classical", "checks", "studies", "plots", "report", "cli"),
]


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_a_layer_imports_only_those_before_it():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
        for top, *rest in (name.split(".") for name in imports(path)):
            assert top != "cepstral_bayes" or rest[0] in allowed, (path, rest)
            if LAYERS.index(layer) < LAYERS.index("ops"):
                assert top not in ("pymc", "pytensor"), path


def test_only_the_model_touches_its_private_parts_and_no_import_hides_a_circle():
    private = set(vars(cb.FieldModel("grain ~ 1", cb.datasets.wheat())))
    private |= {"_method", "_assembled", "_adopt"}
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                assert node.attr not in private or path.name == "field_model.py", (path, node.attr)
            if isinstance(node, ast.FunctionDef):
                late = [n for n in ast.walk(node) if isinstance(n, ast.ImportFrom) and n.level]
                assert not late, path


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
