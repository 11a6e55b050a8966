"""Where the typical row comes from: a reference table, the fit, or else X itself."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.inputs.reference_rows import TypicalValues, typical_values
from dynhaz.inputs.tables import as_table, column_names, not_numbers, numbers_in, take_columns
from dynhaz.inputs.target import first_few
from dynhaz.inspection.explanation.rows import with_row
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Transformer

# The medians of fewer rows would say more about those rows than about what is typical.
_FEWEST_ROWS = 20


def choose_typical(model: Capabilities, X: Any, reference: Any) -> tuple[TypicalValues, str]:
    """Return the typical values of the columns of X, and words for where they are from."""
    if reference is not None:
        table = _with_columns_of(X, reference)
        n_rows = table.shape[0]
        source = "`reference`" if n_rows == 1 else f"the {n_rows:,} rows of `reference`"
        return _of_table(model, table), source
    if (kept := _kept(model, X)) is not None:
        return kept, "the training rows"
    if X.shape[0] < _FEWEST_ROWS:
        what = "pipeline" if model.transformers else model.name
        raise ValueError(
            f"This {what} does not know the typical values of its training rows, and X has too "
            f"few rows to tell, {X.shape[0]}. Pass the training table, or a sample of it, as in "
            "explain(model, X, time, reference=X_train)."
        )
    return _of_table(model, X), f"the {X.shape[0]:,} rows of X"


def _with_columns_of(X: Any, reference: Any) -> Any:
    try:
        table = as_table(reference)
    except ValueError as error:
        raise ValueError("`reference` must be a table with rows, and the columns of X.") from error
    names, own = column_names(X), column_names(table)
    if isinstance(X, np.ndarray) or isinstance(table, np.ndarray):
        if len(own) != len(names):
            raise ValueError(f"`reference` has {len(own)} columns, but X has {len(names)}.")
        return table
    if lacking := [name for name in names if name not in own]:
        raise ValueError(f"`reference` lacks the column {first_few(lacking)} of X.")
    return take_columns(table, [own.index(name) for name in names])


def _of_table(model: Capabilities, table: Any) -> TypicalValues:
    inner, names = model.first_fit(), column_names(table)
    labelled = [j for kind in not_numbers(table) for j in kind]
    if inner.transformers or model.visits is not None:
        return typical_values(table, labelled=labelled)
    labelled += [names.index(name) for name in inner.effects.factor_levels() if name in names]
    return typical_values(table, labelled=labelled, joint=inner.effects.joint_columns())


def _kept(model: Capabilities, X: Any) -> TypicalValues | None:
    first = model.first_fit()
    if model.visit_fit is not None:
        values = model.visit_fit.typical_values()
    elif len(first.transformers) == len(model.transformers):
        values = first.effects.typical_values()
    else:  # each cause has a pipeline of its own
        values = _by_name(model, X)
    if values is None or not model.transformers:
        return values
    return _before_pipeline(model, X, values)


def _by_name(model: Capabilities, X: Any) -> TypicalValues | None:
    """Find the kept values of a model that may take its columns in any order."""
    values = model.effects.typical_values()
    if values is None or model.transformers or isinstance(X, np.ndarray):
        return values
    fitted = model.effects.columns()
    known = {fitted[j]: value for j, value in values.items()}
    found = {j: known[name] for j, name in enumerate(column_names(X)) if name in known}
    return found or values


def _before_pipeline(model: Capabilities, X: Any, values: TypicalValues) -> TypicalValues | None:
    """Undo steps that only rescale or fill in each column, and so keep its median in place."""
    names = column_names(X)
    if sorted(values) != list(range(len(names))) or any(not_numbers(X)):
        return None
    try:
        wanted = row = np.array([[values[j] for j in range(len(names))]], dtype=np.float64)
        for step in reversed(model.transformers):
            if list(step.get_feature_names_out(_names_in(step, names))) != _names_in(step, names):
                return None
            row = _undone(step, row, X)
        # Twelve digits give back the value that was scaled, without the errors of rounding.
        found = {j: float(f"{value:.12g}") for j, value in enumerate(row[0])}
        found = {j: value if abs(value) > 1e-12 else 0.0 for j, value in found.items()}
        again = as_table(model.rows(with_row(X[:1], found)))
        again = numbers_in(again, list(range(len(names))), names, allow_missing=True)[1:]
    except (AttributeError, TypeError, ValueError):
        return None
    return found if np.allclose(again, wanted, rtol=1e-6, atol=1e-6) else None


def _names_in(step: Transformer, names: list[str]) -> list[str]:
    return list(getattr(step, "feature_names_in_", names))


def _undone(step: Any, row: Any, X: Any) -> Any:
    if not hasattr(step, "inverse_transform") or hasattr(step, "statistics_"):
        return row  # an imputer leaves known values as they are
    if hasattr(step, "feature_names_in_") and not isinstance(X, np.ndarray):
        backend = nw.from_native(X, eager_only=True).implementation
        columns = dict(zip(step.feature_names_in_, row.T, strict=True))
        row = nw.from_dict(columns, backend=backend).to_native()
    return np.asarray(step.inverse_transform(row), dtype=np.float64)
