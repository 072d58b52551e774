"""The rules of the test suite itself."""

import ast
from pathlib import Path

TESTS = Path(__file__).parent


def imported_names(path):
    """Yield each dotted name that a file imports, at any depth."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)


def test_no_file_imports_a_test_file():
    test_modules = {path.stem for path in TESTS.rglob("test_*.py")}
    found = [
        f"{path.relative_to(TESTS)} imports {name}"
        for path in TESTS.rglob("*.py")
        for name in imported_names(path)
        if test_modules.intersection(name.split("."))
    ]
    assert not found, "Move what they share to helpers.py, or another module without tests."
