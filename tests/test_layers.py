"""Imports follow the layer order of docs/code.md, and heavy dependencies load lazily."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import sroase

ROOT = Path(sroase.__file__).parent
LAYERS = [
    {"core"},
    {"structure"},
    {"lattice"},
    {"io"},
    {"clusters"},
    {"order"},
    {"calculators"},
    {"dynamics"},
    {"execution"},
    {"models"},
    {"sampling"},
    {"kinetics"},
    {"fitting"},
    {"surrogate", "properties"},
    {"design"},
    {"plot", "workflows"},
    {"cli"},
]
LEVEL = {package: level for level, packages in enumerate(LAYERS) for package in packages}


def iter_imported_names(source):
    """Yield every imported name, including imports inside functions. A name from a package may be a module."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "use absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def find_imported_packages(source):
    """Return the imported subpackages. The top-level package is ``""``, and ranks above all layers."""
    return {(name + ".").split(".")[1] for name in iter_imported_names(source) if name.split(".")[0] == "sroase"}


def find_cycle(sources):
    """Return the modules of an import cycle, or None."""
    graph = {name: sources.keys() & iter_imported_names(source) for name, source in sources.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]


def find_upward_imports(package, source):
    return sorted(
        {imported for imported in find_imported_packages(source) if LEVEL.get(imported, len(LAYERS)) > LEVEL[package]}
    )


def test_imports_follow_layer_order():
    modules = sorted(ROOT.glob("*/**/*.py"))
    assert len(modules) > 50
    violations = {
        path.relative_to(ROOT): find_upward_imports(path.relative_to(ROOT).parts[0], path.read_text())
        for path in modules
    }
    assert {path: packages for path, packages in violations.items() if packages} == {}


def test_imports_are_acyclic():
    paths = ROOT.glob("*/**/*.py")
    assert (
        find_cycle({".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text() for path in paths})
        is None
    )


def test_cycle_is_detected():
    assert set(
        find_cycle({"p.a": "from p import b", "p.b": "def f():\n    from p.a import x", "p.c": "import p.a"})
    ) == {
        "p.a",
        "p.b",
    }


def test_upward_import_is_detected():
    assert find_upward_imports(
        "io", "def f():\n    from sroase.design.swaps.armc import X\nimport sroase.core.files"
    ) == ["design"]
    assert find_upward_imports("cli", "import sroase") == [""]


@pytest.mark.parametrize("name", sroase.__all__)
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(sroase, name) is not None
    assert f"`{name}" in (Path(__file__).parents[1] / "docs" / "api.md").read_text()


def test_design_and_analysis_load_neither_torch_nor_an_extra(tmp_path):
    script = """
import sys
from sroase.cli.main import main
assert main("design CoCrNi --lattice fcc --size 6 --alpha Co-Cr=-0.1 -o x.data".split()) == 0
assert main("analyze x.data".split()) == 0
print("loaded:", sorted({"torch", "matplotlib", "lammps", "pymatgen", "icet", "dask"} & set(sys.modules)))
"""
    completed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert completed.stdout.endswith("loaded: []\n")
