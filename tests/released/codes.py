"""Error and warning codes, read from the source. The tests of each feature show when they are raised."""

import ast
import re
from pathlib import Path

import riskcast
from tests.released.surface import sources

_HAS_A_CODE = re.compile(r"\w+Error|Notice|Finding")


def released_codes():
    """Those passed as the `code` of an error, a warning or a function, and those in the manual's tables of codes."""
    found = {
        each.value
        for argument in _code_arguments()
        for each in [argument, *_branches(argument)]
        if isinstance(each, ast.Constant)
    }
    for page in Path(riskcast.__file__).parents[1].glob("docs/**/*.md"):
        for table in re.findall(r"(?:^\|.*\n)+", page.read_text(encoding="utf-8"), re.MULTILINE):
            head, _, *rows = (row.split("|") for row in table.splitlines())
            for column in (at for at, title in enumerate(head) if title.strip().startswith("`code`")):
                found.update(code for row in rows for code in re.findall(r"`(\w+)`", row[column]))
    return sorted(each for each in found if isinstance(each, str) and re.fullmatch("[a-z_]+", each))


def missing_codes(codes):
    """Those that the source no longer passes to a call, assigns or lists. Comparing with one does not count."""
    values = [value for node in _nodes() for value in _values(node)]
    literals = {each.value for each in values if isinstance(each, ast.Constant)}
    # Such as f"foreign_{header}".
    starts = [each.values[0] for each in values if isinstance(each, ast.JoinedStr) and len(each.values) == 2]
    prefixes = tuple(each.value for each in starts if isinstance(each, ast.Constant) and each.value.endswith("_"))
    return [code for code in codes if code not in literals and not code.startswith(prefixes)]


def _code_arguments():
    positions = {}
    for function in (each for each in _nodes() if isinstance(each, ast.FunctionDef)):
        names = [each.arg for each in function.args.args if each.arg not in ("self", "cls")]
        if "code" in names:
            positions[function.name] = names.index("code")
    for call in (each for each in _nodes() if isinstance(each, ast.Call)):
        name = ast.unparse(call.func).rpartition(".")[2]
        yield from (each.value for each in call.keywords if each.arg == "code")
        if _HAS_A_CODE.fullmatch(name):
            # An HTTP status may come first.
            yield from call.args[:2]
        elif name in positions:
            yield from call.args[positions[name] :][:1]


def _branches(node):
    return [node.body, node.orelse] if isinstance(node, ast.IfExp) else []


def _nodes():
    return (node for tree in sources().values() for node in ast.walk(tree))


def _values(node):
    match node:
        case ast.Call(args=values) | ast.Tuple(elts=values) | ast.Dict(values=values):
            return values
        case ast.keyword(value=value) | ast.Assign(value=value) | ast.Return(value=value):
            return [value]
    return _branches(node)
