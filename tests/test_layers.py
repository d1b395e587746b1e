"""Imports point one way, and the tests mirror the package."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mh2m_dolfinx"
# Each imports only from itself and from those before it.
LAYERS = (
    "errors support meshes elements submeshes skeleton forms cholesky condensation global_system "
    "coarse bounds krylov engine estimates results solution problem drop_in linear_problem "
    "preconditioner homogenization baselines media darcy properties command cli __main__ __init__"
).split()


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def imports():
    """For each module, the package's modules and names that it imports."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        names = []
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        found[name_of(path)] = {n.split(".", 1)[1] for n in names if n.startswith("mh2m_dolfinx.")}
    return found


def test_no_layer_imports_one_above_it():
    def layer(name):
        return LAYERS.index(name.split(".")[0])

    pairs = [(module, name) for module, names in imports().items() for name in names]
    assert len(pairs) > 100
    assert [(module, name) for module, name in pairs if layer(name) > layer(module)] == []


def test_modules_import_each_other_in_no_circle():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index("errors") < order.index("problem")


def test_each_folder_has_its_tests():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}


def test_no_module_reaches_into_the_private_members_of_another():
    reached = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        reached += [
            (name_of(path), node.attr)
            for node in attributes
            if re.fullmatch(r"_(?!_|cpp_object|ufl_)\w+", node.attr)
            and node.attr not in own
            and ast.unparse(node.value) not in ("self", "cls", "super()")
        ]
    assert reached == []
