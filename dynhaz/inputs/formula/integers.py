"""Expressions that turn numbers into text, where 3 is not 3.0, and so integers must stay so."""

import ast
import operator
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from dynhaz.inputs.formula.parsing import columns_in

_TEXT_FUNCTION = re.compile(r"^(str|repr|ascii|format)$|\.(format|str_)$|^np\.(char|strings)\.")
_TEXT_TYPE = re.compile(r"str.*|unicode|[<>|=]?[UST]\d*")
# These give the same from an integer as from its float.
_TYPE_IS_LOST = re.compile(r"^np\.(digitize|searchsorted)\(|\.astype\('?(int|float|bool)\w*'?\)$")
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
_FUNCTIONS = re.compile(r"np\.(add|subtract|multiply|power|pow|square)")
_LARGEST = 2.0**53


@lru_cache(maxsize=256)
def columns_made_text(code: str) -> frozenset[int]:
    """Return the columns whose own type shows in some text that an expression makes."""
    tree = ast.parse(code, mode="eval")
    return frozenset(j for node in ast.walk(tree) if _makes_text(node) for j in _sources(node))


def _makes_text(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.JoinedStr)
    name, arguments = ast.unparse(node.func), [*node.args, *(k.value for k in node.keywords)]
    types = arguments if name.endswith(".astype") else []
    types = types + [k.value for k in node.keywords if k.arg == "dtype"]
    if any(isinstance(t, ast.Constant) and _TEXT_TYPE.fullmatch(str(t.value)) for t in types):
        return True
    return any(
        any(map(_makes_text, ast.walk(each)))
        if isinstance(each, ast.Lambda)
        else isinstance(each, ast.Name | ast.Attribute) and _TEXT_FUNCTION.search(ast.unparse(each))
        for each in (node.func, *arguments)
    )


def _sources(node: ast.AST) -> Iterator[int]:
    if isinstance(node, ast.Name):
        yield from columns_in(node.id)
    # R's power must stay an error, and not become an exclusive or of bits.
    if isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.BitXor):
        return
    if not (isinstance(node, ast.Call) and _TYPE_IS_LOST.search(ast.unparse(node))):
        for child in ast.iter_child_nodes(node):
            yield from _sources(child)


class CheckedArithmetic(ast.NodeTransformer):
    """Sends sums, products and powers through `without_overflow`, known as ``_checked_``."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if (name := _OPERATORS.get(type(node.op))) is None:
            return node
        return _checked(ast.Constant(name), node.left, node.right)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_arithmetic = _FUNCTIONS.fullmatch(ast.unparse(node.func)) and not node.keywords
        self.generic_visit(node)
        return _checked(node.func, *node.args) if is_arithmetic else node


def _checked(*arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name("_checked_", ast.Load()), list(arguments), [])


def without_overflow(function: Any, *arguments: Any) -> Any:
    """Apply a function, or the operator of that name, and refuse integers that wrap around."""
    function = getattr(operator, function) if isinstance(function, str) else function
    value = function(*arguments)
    if getattr(getattr(value, "dtype", None), "kind", None) == "i":
        floats = function(*(np.asarray(each, dtype=np.float64) for each in arguments))
        if (np.abs(floats) >= np.iinfo(value.dtype).max).any():
            raise ValueError("its integers overflow. To compute in floats, write 1.0 * x for x")
    return value


def refuse_rounded(values: Any, name: str) -> None:
    """Refuse integers whose last digits were lost when they were read as floats."""
    if (np.abs(values) >= _LARGEST).any():
        raise ValueError(f"column {name!r} has too many digits. Make its text beforehand")
