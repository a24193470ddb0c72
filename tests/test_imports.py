"""What import-linter's layers leave open: the imports between the modules of one layer."""

import ast
import graphlib

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "fracevent_cli"
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


@pytest.fixture(scope="module")
def imports():
    """Each module's imports from the package, also those in functions or only for types."""
    found = {}
    for module, path in MODULES.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{name.name}" for name in node.names)}
        found[module] = named & MODULES.keys()
    return found


def test_there_is_no_import_cycle(imports):
    order = [*graphlib.TopologicalSorter(imports).static_order()]  # a cycle raises
    assert len(order) == len(MODULES)


def test_in_the_conversion_only_the_settings_see_the_flat_options(imports):
    """The layers keep the options from every package below the conversion."""
    users = {module for module in MODULES if "fracevent_cli.pipeline.options" in imports[module]}
    inside = {module for module in users if module.startswith("fracevent_cli.pipeline.")}
    assert inside == {"fracevent_cli.pipeline.settings"}
