"""The check that a row's value of an expression depends on that row alone.

Each step is checked, not only the result. A quantile may leave no trace in the few rows that can be
tried, but it is one number where each row should have its own.
"""

import ast
import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynhaz.inputs.formula.expressions import Evaluation, functions, learns, unwrapped
from dynhaz.inputs.formula.parsing import columns_in, explaining_errors, with_names
from dynhaz.inputs.formula.table import FormulaTable, Types
from dynhaz.support.arrays import Ints
from dynhaz.support.extras import require

_N_TRIED = 32
# Their first argument is a size, for which len(x) is harmless.
_FILLERS = ("np.ones", "np.zeros", "np.full")


def refuse_dependence_on_rows(
    code: str, value: Any, table: FormulaTable, types: Types, transforms: dict[str, Any]
) -> None:
    """Refuse a mean, a rank or the like, which prediction would work out anew from other rows."""

    def evaluate(step: str, rows: FormulaTable) -> NDArray[Any] | None:
        try:
            with explaining_errors(step, table.names):
                return _as_array(Evaluation(step, rows, types, copy.deepcopy(transforms)).value)
        except ValueError:
            return None

    tree = ast.parse(code, mode="eval").body
    if all(map(_is_rowwise, ast.walk(tree))):
        return
    inner = (ast.unparse(node) for node in _steps(tree) if node is not tree)
    for step in dict.fromkeys([*filter(columns_in, inner), code]):
        # A step with no array of its own, such as x.str, is checked in the step around it.
        whole = _as_array(value) if step == code else evaluate(step, table)
        if whole is not None and whole.ndim == 0 and not columns_in(step):
            is_alike = _same(evaluate(step, table), whole)
        else:
            is_alike = whole is None or _holds_apart(partial(evaluate, step), whole, table)
        if not is_alike:
            through = f", through {with_names(step, table.names)}" * (step != code)
            raise ValueError(
                f"The term {with_names(code, table.names)!r} of `formula` depends on other "
                f"rows{through}. Functions and methods cannot look beyond a row, or its prediction "
                "would change with its company. Use center(x) or scale(x), write the number "
                "itself, or make the column beforehand."
            )


def _is_rowwise(node: ast.AST) -> bool:
    """Say if a step is sure to keep rows apart, given that its arguments do."""
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if learns(name):
            return not any(columns_in(ast.unparse(each)) for each in node.args[1:] + node.keywords)
        function = getattr(np, name[3:], None) if name.startswith("np.") else functions().get(name)
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        return is_elementwise or name in ("I", "C", "hashed")
    if isinstance(node, ast.Attribute):
        return not columns_in(ast.unparse(node))
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    if isinstance(node, ast.Compare):
        return not any(isinstance(op, ast.In | ast.NotIn) for op in node.ops)
    plain = ast.Name | ast.Constant | ast.UnaryOp
    return isinstance(node, plain) or not isinstance(node, ast.expr)


def _steps(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the steps that might mix rows, innermost first."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if learns(name):  # its other arguments, such as knots, are saved by the fit
            children = list(node.args[:1])
        elif name == "C":
            children = [each for each in children if getattr(each, "arg", None) != "levels"]
        elif name in _FILLERS:
            children = [*node.args[1:], *node.keywords]
    for child in children:
        yield from _steps(child)
    if not _is_rowwise(node) and not isinstance(node, ast.List | ast.Tuple | ast.Dict):
        yield node


def _as_array(value: Any) -> NDArray[Any] | None:
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.array(list(value.values())).T
    is_data = hasattr(value, "__array__") or np.isscalar(value) or isinstance(value, list)
    return np.asarray(value) if is_data and not isinstance(value, type) else None


def _holds_apart(
    evaluate: Callable[[FormulaTable], NDArray[Any] | None],
    whole: NDArray[Any],
    table: FormulaTable,
) -> bool:
    """Say if some rows keep their values alone, and in another order with repeats."""
    if table.n_rows not in whole.shape:
        return False
    axis = whole.shape.index(table.n_rows)
    spread = np.linspace(0, table.n_rows - 1, _N_TRIED).astype(np.intp)
    telling = np.unique(np.r_[0, table.n_rows - 1, _extremes(np.moveaxis(whole, axis, 0))])
    trials = [*telling[:, None], np.tile(np.r_[spread, telling][::-1], 2)]
    return all(_same(evaluate(table.take(rows)), whole.take(rows, axis)) for rows in trials)


def _extremes(values: NDArray[Any]) -> Ints:
    """Return rows with different values, however rare those are."""
    if not values.size:
        return np.zeros(0, dtype=np.intp)
    first = values.reshape(len(values), -1)[:, 0]
    if first.dtype.kind == "O":
        first = require("pandas", "`formula`").factorize(first)[0]
    return np.array([first.argmin(), first.argmax()])


def _same(found: NDArray[Any] | None, expected: NDArray[Any]) -> bool:
    if found is None or found.shape != expected.shape:
        return False
    if found.dtype.kind in "biuf" and expected.dtype.kind in "biuf":
        size = np.abs(expected[np.isfinite(expected)].astype(np.float64)).max(initial=0.0)
        return np.allclose(found, expected, rtol=1e-9, atol=1e-12 * min(size, 1), equal_nan=True)
    return np.array_equal(found.astype(str), expected.astype(str))
