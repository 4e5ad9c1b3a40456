"""These tests enforce the rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import importlib.util
from collections import Counter

import pytest

from tests.support import ROOT

LAYERS = [
    "core", "operators", "functions", "method", "control",
    "eigenbasis",
    "separable", "expansions", "krylov", "multigrid", "rational", "stepping",
    "options", "driver", "sums eigenvalues", "plans phi_sums", "api generalized",
    "integrators", "compat", "spectral", "pde", "networks", "pickles",
]  # fmt: skip
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def modules():
    for path in [*ROOT.glob("stencilfun/**/*.py"), *ROOT.glob("operators/**/*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(parts if parts[0] == "stencilfun" else ("stencilfun", *parts))
        yield name.removesuffix(".__init__"), name.rpartition(".")[0], ast.parse(path.read_bytes())


MODULES = {name: (package, tree) for name, package, tree in modules()}


def imports(name):
    """Yield (module, name) for each import, even one in a function or only for type checkers."""
    package, tree = MODULES[name]
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)):
        source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names if source in MODULES else ():
            inner = f"{source}.{alias.name}"
            yield (inner if inner in MODULES else source), alias.name


def family(name):
    return name.split(".")[1]


def test_there_are_no_import_cycles():
    graph = {name: {source for source, _ in imports(name)} for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize("name", sorted(MODULES.keys() - {"stencilfun"}))
def test_imports_run_downwards(name):
    others = {family(source) for source, _ in imports(name)} - {family(name)}
    assert all(HEIGHT[other] < HEIGHT[family(name)] for other in others)


def test_applications_take_only_settings_from_beneath_the_entry_points():
    hidden = {"control", "krylov", "expansions", "separable", "stepping", "rational", "driver"}
    for name in MODULES.keys() - {"stencilfun"}:
        if family(name) in ("pde", "networks", "spectral", "compat"):
            taken = {item for source, item in imports(name) if family(source) in hidden}
            assert taken <= {"Chebyshev", "ShortSteps", "Taylor"}, name
            assert ".engine(" not in ast.unparse(MODULES[name][1]), name


def test_a_class_name_has_one_meaning():
    nodes = (node for _, tree in MODULES.values() for node in ast.walk(tree))
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == set()


def test_the_architecture_page_maps_every_folder_and_top_level_file():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    for name in HEIGHT:
        assert f"{name}/" in page or f"{name}.py" in page, name
