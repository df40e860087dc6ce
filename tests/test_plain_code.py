"""Rules of style that ruff has none for. CONTRIBUTING.md gives the reasons."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "src" / "tailprob"
FILES = {path.relative_to(SOURCE).as_posix(): path for path in sorted(SOURCE.rglob("*.py"))}
# The field has other words for these: surrogate, batch of probes, design points, control scales, and so on.
PRIVATE_WORDS = re.compile(
    r"(?<![a-z])(stand[-_ ]?ins?|sorties?|hunts?|feet|fences?|defences?|beliefs?|doubt(?:s|ed|ful)?|gears?|keepers?"
    r"|habits?|outlooks?|courses?|push(?:es|ed)?|guides?|briefs?)(?![a-z])",
    re.IGNORECASE,
)


def is_truth_value(node):
    if isinstance(node, ast.Call):
        return is_truth_value(node.func)
    name = getattr(node, "id", getattr(node, "attr", ""))
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    is_named_so = re.match(r"_?(bool$|any$|all$|isinstance$|is_|has_|are_|may_|needs_)", name)
    return isinstance(node, ast.Compare | ast.BoolOp) or is_negation or bool(is_named_so)


def multiplies_by_a_truth_value(node):
    """Text may be repeated only if it is one character, such as a rule under a title."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    for first, second in ((node.left, node.right), (node.right, node.left)):
        text = first.value if isinstance(first, ast.Constant) and isinstance(first.value, str) else ""
        if isinstance(first, ast.JoinedStr) or len(text) > 1:
            return True
        if (text or isinstance(first, ast.List | ast.Tuple | ast.ListComp)) and is_truth_value(second):
            return True
    return False


@pytest.mark.parametrize("name", FILES)
def test_a_file_has_no_riddles(name):
    text, faults = FILES[name].read_text(encoding="utf-8"), []
    for node in ast.walk(ast.parse(text)):
        is_public_field = name == "exchange/telling.py" and "arg" not in node._fields  # Told.own
        if {getattr(node, key, None) for key in ("id", "arg", "attr")} & {"own", "_own"} and not is_public_field:
            faults.append(f"line {node.lineno}: `own` does not say what it holds")
        if multiplies_by_a_truth_value(node):
            faults.append(f"line {node.lineno}: a list or text is multiplied by a truth value")
    for number, line in enumerate(text.splitlines(), 1):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", line.replace("docs/guide", "").replace("|feet|", ""))
        faults += [f"line {number}: {word!r} is not the field's word" for word in PRIVATE_WORDS.findall(words)]
    assert not faults, "\n".join(faults)


def test_a_class_name_has_one_meaning():
    homes = defaultdict(list)
    for name, path in FILES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(name)
    assert not {name: files for name, files in homes.items() if len(files) > 1}
