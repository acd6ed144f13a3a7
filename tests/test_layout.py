"""The rules of docs/contributing.md on names and imports."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import fasttrunc as ft

PACKAGE = Path(ft.__file__).parent
MODULES = {path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "_base _stored _warnings",
    "_kernels",
    "_data",
    "_regions _moments",
    "_oracles",
    "_frame",
    "_integrate",
    "_estimate _distribution",
    "_inference",
    "_display",
    "_arguments",
    "_results",
    "_job",
    "_many",
    "_fit _fit_many",
    "_ahead baseline",
    "sklearn __main__ __init__",
]
LEVELS = {name: level for level, layer in enumerate(LAYERS) for name in layer.split()}


def repeated(names):
    return [name for name, count in Counter(name.strip("_") for name in names).items() if count > 1]


def test_no_two_classes_share_a_name():
    nodes = [node for tree in MODULES.values() for node in ast.walk(tree)]
    assert not repeated(node.name for node in nodes if isinstance(node, ast.ClassDef))


def test_two_modules_share_a_name_only_if_one_is_a_kernel():
    paths = [path for path in MODULES if path.parts[0] != "_kernels"]
    assert not repeated(path.parent.name if path.stem == "__init__" else path.stem for path in paths)


def test_imports_run_one_way():
    for path, tree in MODULES.items():
        package = ".".join(("fasttrunc", *path.parent.parts))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), package).split(".")[1:2]
                assert all(LEVELS[name] <= LEVELS[Path(path.parts[0]).stem] for name in target), path


def test_the_integrators_folders_import_one_way():
    order = ["line", "proposals", "pool", "detect", "monte_carlo", "polytope", "quadric", "stacked"]
    for path, tree in MODULES.items():
        if path.parts[0] == "_integrate" and path.parts[1] in order:
            relative = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level == 2]
            folders = {(node.module or "").partition(".")[0] for node in relative} & set(order)
            assert folders <= set(order[: order.index(path.parts[1])]), path
