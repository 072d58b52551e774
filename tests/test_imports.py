"""The package's imports have no cycle, and point down the layout in docs/developing.md."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "svycausal"
# Outside the layout: the entry points and the data sets lie above it, and two helpers below it.
ABOVE = ["__main__", "", "datasets"]  # "" is the package's __init__.py
BELOW = ["parallel", "errors"]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def imported_modules(path):
    """Return the package's modules that a file imports, also for typing or inside a function."""
    imported = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = [node.module] if node.module else []
            if node.level:
                parts = [*path.relative_to(ROOT).parts[: -node.level], *parts]
            source = ".".join(parts)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                imported.add(submodule if submodule in MODULES else source)
    return imported & MODULES.keys()


@pytest.fixture(scope="module")
def imports():
    return {name: imported_modules(path) for name, path in MODULES.items()}


def folder_depths():
    """Return each folder's place from the top. Folders in one row of the layout share a place."""
    manual = (ROOT / "docs" / "developing.md").read_text(encoding="utf-8")
    layout = manual.split("## Layout")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", layout, flags=re.MULTILINE)
    layers = [[name] for name in ABOVE]
    layers += [re.findall(r"`(\w+)/`", cell) for cell in first_cells]
    layers += [[name] for name in BELOW]
    return {folder: depth for depth, layer in enumerate(layers) for folder in layer}


def folder_of(module):
    return module.partition(".")[2].partition(".")[0]


def test_imports_have_no_cycle(imports):
    TopologicalSorter(imports).prepare()  # raises a CycleError that lists the cycle


def test_every_folder_is_in_the_layout():
    assert {folder_of(module) for module in MODULES} == set(folder_depths())


def test_folders_import_only_downward(imports):
    depths = folder_depths()
    violations = []
    for importer, modules in imports.items():
        for module in sorted(modules):
            source, target = folder_of(importer), folder_of(module)
            if source != target and depths[target] <= depths[source]:
                violations.append(f"{importer} imports {module}")
    assert violations == []
