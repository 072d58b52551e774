"""docs/warnings.md quotes every warning in the source, and nothing that the source lacks."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAKERS = {"warn", "warning", "caution", "notice", "failure"}
PAGE = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
QUOTED = [
    phrase
    for first_cell in re.findall(r'^\| (".*?) \|', PAGE, re.MULTILINE)
    for phrase in re.findall(r'"([^"]+)"', first_cell)
]


def words_in(node):
    strings = (each.value for each in ast.walk(node) if isinstance(each, ast.Constant))
    return "{}".join(each for each in strings if isinstance(each, str))


def wordings(node, scopes):
    """Return the texts that an expression can have, following the names in it."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("_text"):
        return [words_in(each) for each in scopes[-1] if getattr(each, "name", "") == node.func.id]
    texts = [words_in(node)]
    for name in {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}:
        if name == "cause" or name.isupper():
            values = [
                each.value
                for scope in scopes
                for each in scope
                if isinstance(each, ast.Assign | ast.AnnAssign)
                and name
                in ast.unparse(each.targets[0] if hasattr(each, "targets") else each.target)
                and each.value is not node
            ]
            found = [text for value in values for text in wordings(value, scopes[1:] or [[]])]
            texts = [text + other for text in texts for other in found or [""]]
    return texts


def warnings_in_the_source():
    for path in (ROOT / "svycausal").rglob("*.py"):
        module = ast.parse(path.read_text(encoding="utf-8"))
        functions = [each for each in ast.walk(module) if isinstance(each, ast.FunctionDef)]
        for owner in [*functions, *(each for each in module.body if isinstance(each, ast.Assign))]:
            for call in ast.walk(owner):
                if isinstance(call, ast.Call) and getattr(call.func, "id", "") in MAKERS:
                    for text in wordings(call.args[0], [list(ast.walk(owner)), module.body]):
                        if re.search("[A-Za-z] [a-z]", text):  # or it passes on another's
                            yield path.name, text


WARNINGS = list(warnings_in_the_source())


def test_every_warning_is_on_the_page():
    assert len(WARNINGS) > 100
    assert [each for each in WARNINGS if not any(phrase in each[1] for phrase in QUOTED)] == []


def test_the_page_quotes_only_real_warnings():
    assert [phrase for phrase in QUOTED if not any(phrase in text for _, text in WARNINGS)] == []
