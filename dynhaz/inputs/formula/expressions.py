"""One expression of a formula, such as np.log(age) or C(age // 10), evaluated on a table."""

import ast
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.formula import integers
from dynhaz.inputs.formula.parsing import alias, columns_in
from dynhaz.inputs.formula.table import FormulaTable, Types
from dynhaz.support.arrays import Bools
from dynhaz.support.extras import require

_SPLINES = ("bs", "cr", "cs", "cc")
# As a share of the knots' range. The same value in single precision is not beyond them.
_ROUNDING = 1e-6


class Beyond(NamedTuple):
    """The rows that ask a spline for a value outside its knots."""

    rows: Bools
    lower: float
    upper: float


def functions() -> dict[str, Any]:
    """Return what a formula may call. It never sees the caller's names."""
    return dict(require("formulaic.transforms", "`formula`").TRANSFORMS)


def learns(name: str) -> bool:
    """Say if a function keeps something from the fit, such as knots or a mean."""
    return bool(getattr(functions().get(name), "__is_stateful_transform__", False))


def unwrapped(value: Any) -> Any:
    """Return a value without the proxy in which formulaic keeps its notes on it."""
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


class Evaluation:
    """An expression's value. What its transforms learn is added to ``transforms``."""

    def __init__(
        self, code: str, table: FormulaTable, types: Types, transforms: dict[str, Any]
    ) -> None:
        self.beyond: dict[str, Beyond] = {}
        self.declared_levels: list[Any] | None = None
        self._transforms, self._called_factor = transforms, False
        if code.isidentifier() and not columns_in(code):
            raise NameError(f"{code!r} is not a column")
        tree = ast.parse(code, mode="eval")
        # A transform's state is saved under the text of its call, as in formulaic.
        calls = [
            (node, ast.Constant(node.func.id), ast.Constant(ast.unparse(node)))
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            if learns(node.func.id)
        ]
        for node, name, key in calls:
            node.func, node.args = ast.Name("_transform_", ast.Load()), [name, key, *node.args]
        scope = functions() | {"C": self._factor, "_transform_": self._transform}
        scope |= {alias(j): table.series(j, types[j]) for j in columns_in(code)}
        if exact := [j for j in integers.columns_made_text(code) if types[j] == "integer"]:
            for j in exact:
                integers.refuse_rounded(table.numbers[j], table.names[j])
            tree = integers.CheckedArithmetic().visit(tree)
            scope["_checked_"] = integers.without_overflow
        self.value = eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), scope)

    @property
    def is_factor(self) -> bool:
        """Whether the value has levels to learn. Those of hashed() are fixed."""
        if notes := getattr(self.value, "__formulaic_metadata__", None):
            return self._called_factor and notes.kind.value == "categorical"
        pandas = require("pandas", "`formula`")
        if isinstance(self.value, pandas.Series | pandas.api.extensions.ExtensionArray):
            return bool(self.value.dtype.kind in "OU")
        cells = np.asarray(self.value)
        is_mixed = cells.dtype.kind == "O" and any(isinstance(cell, str) for cell in cells.flat)
        return cells.ndim == 1 and (cells.dtype.kind in "US" or is_mixed)

    def _factor(self, data: Any, contrasts: Any = None, *, levels: Any = None, **more: Any) -> Any:
        # The levels are held back, or formulaic would give any others the reference's effect.
        self._called_factor = True
        self.declared_levels = None if levels is None else list(levels)
        return functions()["C"](data, contrasts, **more)

    def _transform(self, name: str, key: str, /, x: Any, *args: Any, **options: Any) -> Any:
        state = self._transforms.setdefault(key, {})
        transform = partial(functions()[name], x, *args, _state=state)
        if name not in _SPLINES or isinstance(x, dict):
            return transform(**options)
        values = np.asarray(x, dtype=np.float64).ravel()
        if not state and not np.isfinite(values).all():
            raise ValueError(
                f"the spline's argument is NaN or infinite in {(~np.isfinite(values)).sum():,} "
                "row(s). Change it, or remove those rows"
            )
        # As in R, a spline goes on past its training range: a fold must not fail.
        options = {"extrapolation": "extend"} | options
        basis = transform(**options)
        has_period = name == "cc" and {"lower_bound", "upper_bound"} <= options.keys()
        if options["extrapolation"] == "extend" and not has_period:
            lower, upper = float(state["lower_bound"]), float(state["upper_bound"])
            margin = _ROUNDING * (upper - lower)
            if (rows := (values < lower - margin) | (values > upper + margin)).any():
                self.beyond[key] = Beyond(rows, lower, upper)
        return basis
