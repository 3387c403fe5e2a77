"""The package's imports point down its layers, and have no circles."""

import ast
import graphlib

import pytest

from tests.dense import ROOT

# From the top. A module may import from its own row and from those below.
LAYERS = [
    {"__main__", "__init__"},
    {"cli", "sklearn"},
    {"harness"},
    {"model"},
    {"methods"},
    {"tables", "transforms"},
    {"learning"},
    {
        "exact",
        "sod",
        "hybrid",
        "fitc",
        "vfe",
        "svgp",
        "rff",
        "local",
        "vecchia",
        "metrics",
        "solvers",
    },
    {"inference", "likelihoods"},
    {"distributions"},
    {"kernels"},
    {"linalg", "checks", "types"},
    {"runtime", "version", "old_names"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
NO_NUMERICAL_USE = {"absl", "matplotlib", "os", "pathlib", "pooch", "sys"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "gpx").rglob("*.py")), ids=lambda path: str(path.relative_to(ROOT))
)
def test_imports_point_down_and_numerical_code_does_no_io(path):
    own = path.relative_to(ROOT / "gpx").parts[0].removesuffix(".py")
    for parts in (name.split(".") for name in imports(path)):
        if parts[0] == "gpx":
            assert DEPTH[parts[1]] >= DEPTH[own], f"{own} imports {'.'.join(parts)}"
        if DEPTH[own] >= DEPTH["methods"] and own not in ("runtime", "old_names", "tables"):
            assert not {parts[0], ".".join(parts[:2])} & NO_NUMERICAL_USE


def test_no_module_imports_itself_through_others():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gpx").rglob("*.py")
    }
    needs = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports(path)}
        for module, path in paths.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) > len(paths)


def test_no_alias_of_any_stands_in_for_a_class_to_hide_an_import():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "gpx").rglob("*.py")]
    statements = [node for tree in trees for node in tree.body]
    classes = {node.name for node in statements if isinstance(node, ast.ClassDef)}
    aliases = {
        ast.unparse(node.targets[0])
        for node in statements
        if isinstance(node, ast.Assign) and ast.unparse(node.value) == "Any"
    }
    assert not classes & aliases
