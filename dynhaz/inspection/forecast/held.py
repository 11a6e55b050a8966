"""Say when a forecast treats a column otherwise than the training rows did."""

from dataclasses import replace

import numpy as np

from dynhaz.exceptions import DataWarning, DynhazWarning, InferenceWarning
from dynhaz.inputs.changes import changed_columns, steady_rate
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.target import first_few
from dynhaz.inspection.forecast.advance import Advance
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.training import ChangingColumn
from dynhaz.support.warning import suppress_warnings, warn

_ROWS_TO_TRY = 1000
# Over so many lengths of a training row, values held still in the fit too.
_SHORT = 1.5
_OTHER_RATE = 0.2


def review_held_columns(model: Capabilities, advance: Advance | None, length: float) -> str:
    """Warn of what a forecast of some length holds still, and return a note for its table."""
    fit = model.first_fit()
    row_length = fit.training.row_length
    is_idle = advance is not None and any(advance.rates.values()) and length <= row_length
    idle = (
        f"`advance` changes nothing here: values move in steps of {row_length:.4g}, as long as a\n"
        "typical training row, and the forecast ends before the first."
    )
    if (changing := fit.training.changing_columns()) is None:
        held_note = f"{'The other covariates' if advance else 'Covariates'} stay as they are in X."
        return f"{idle}\n{held_note}" if is_idle else held_note
    held = dict(changing)
    each = (
        [replace(advance, model=fit, rates={j: r}) for j, r in advance.rates.items()]
        if advance
        else []
    )
    for one in each:
        for moved in _review_advance(one, changing, length, is_idle):
            held.pop(moved, None)
    steady = [column for column in held.values() if np.isfinite(column.rate)]
    notes = []
    if readings := [column.name for column in held.values() if np.isnan(column.rate)]:
        notes.append(
            f"Column {first_few(readings)} changed within subjects in the fit, but this forecast "
            "holds it still.\nIf readings worsen before an event, the forecast is too low. "
            "dynhaz.Landmark allows for that."
        )
    if steady:
        # Behind a pipeline, the model's columns and units need not be the user's.
        rates = ", ".join(f"{column.key!r}: {column.rate:.4g}" for column in steady)
        advice = (
            "Name its column of X in `advance`" if fit.transformers else f"Pass advance={{{rates}}}"
        )
        notes.append(
            f"Column {first_few([column.name for column in steady])} advanced with time in the "
            f"fit, but this forecast holds it still.\n{advice}."
        )
    if notes and length > _SHORT * fit.training.row_length:
        warn(" ".join(notes).replace("\n", " "), InferenceWarning)
    return "\n".join([idle, *notes] if is_idle else notes)


def _review_advance(
    advance: Advance, changing: dict[int, ChangingColumn], length: float, is_idle: bool
) -> list[int]:
    """Return the model's changing columns that one column of X moves, and warn of a wrong rate."""
    ((j, rate),) = advance.rates.items()
    n_rows, name = len(advance.table.frame), advance.table.names[j]
    if not rate:
        advance = replace(advance, rates={j: 1.0})  # to hold it still is then the user's choice
    rows = np.linspace(0, n_rows - 1, min(n_rows, _ROWS_TO_TRY)).astype(np.intp)
    elapsed = np.full(len(rows), length or 1.0)
    with suppress_warnings(DynhazWarning):
        pairs = as_table(advance.after(np.r_[rows, rows], np.r_[0 * elapsed, elapsed]))
    moved = dict(changed_columns(pairs, list(changing)))
    ratios = [changing[k].rate / steady_rate(steps, elapsed) for k, steps in moved.items()]
    if rate and not moved:
        row_length = advance.model.training.row_length
        effect = (
            f"Training rows kept their values for about {row_length:.4g}, which this forecast does "
            "not outlast, so `advance` changes nothing."
            if is_idle
            else "If it is a value at entry, the baseline already has its advance, which now "
            "counts twice."
        )
        warn(
            f"`advance` names {name!r}, but the fit saw no change in it within subjects. {effect} "
            "Leave it out of `advance`. If the fit had its value at entry, give X that too, and "
            "not today's. Or fit start-stop rows in which it advances.",
            DataWarning,
        )
    elif rate and (wrong := [ratio for ratio in ratios if abs(ratio - 1) > _OTHER_RATE]):
        warn(
            f"`advance` adds {rate:.4g} to {name!r} in each unit of time, but in the fit it gained "
            f"{rate * wrong[0]:.4g}. Pass advance={{{name!r}: {rate * wrong[0]:.4g}}}.",
            DataWarning,
        )
    return list(moved)
