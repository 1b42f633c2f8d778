"""Imports point one way, and only the designed names are public."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import pymoo_vmm
from pymoo_vmm import baselines, plot, problems

PACKAGE = Path(pymoo_vmm.__file__).parent
# A part may import those before it.
ORDER = """
arrays batch interrupts plain outputs problems trials journal descent front autodiff evaluation
derivatives surrogate noise search checkpoint adapter algorithm campaign baselines hybrid
decision plot comparison page __init__
""".split()  # noqa: SIM905


def imports_of(part):
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "part", sorted(path.stem for path in PACKAGE.glob("[a-z]*") if path.stem != "py")
)
def test_imports_point_one_way(part):
    imported = list(imports_of(part))
    assert {name[1] for name in imported if name[0] == "pymoo_vmm"} <= set(
        ORDER[: ORDER.index(part) + 1]
    )
    if part in ("arrays", "descent", "front", "surrogate", "noise", "search"):
        assert "pymoo" not in {name[0] for name in imported}


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}

    def imported(node):
        """Yield the modules that are imported on loading, and not in a function or for types."""
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in paths else node.module for name in names)
        elif not isinstance(node, ast.FunctionDef) and not (
            isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
        ):
            for child in ast.iter_child_nodes(node):
                yield from imported(child)

    graph = {name: set(imported(ast.parse(p.read_text("utf-8")))) for name, p in paths.items()}
    assert "pymoo_vmm.autodiff.tape" in graph["pymoo_vmm.autodiff.tracer"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, which names the cycle


def test_no_class_name_has_two_meanings():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if type(node) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1] == []


def test_the_public_names():
    designed = {
        "VMM",
        "HybridMOEAD",
        "seed_population",
        "compare",
        "check_gradients",
        "evaluations",
        "Journal",
        "suggest",
    }
    assert set(pymoo_vmm.__all__) == designed | {"pick", "report", "to_frame", "baselines", "plot"}
    assert set(baselines.__all__) == {"QNM", "Newton", "WeightedSum"}
    assert set(plot.__all__) == {"front", "paths", "theta", "variables"}
    assert problems.__all__ == ["get_problem"]
