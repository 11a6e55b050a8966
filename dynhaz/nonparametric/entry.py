"""Late entry: curves that start later, and risk sets that empty before others enter."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynhaz.followup.lifetable import life_table
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup
from dynhaz.support.warning import warn


def after(parts: dict[Any, Followup], given: float) -> dict[Any, Followup]:
    """Return each group's follow-up after a time."""
    later = {}
    for label, part in parts.items():
        if (kept := part.stop > given + part.tolerance).any():
            start = np.where(part.start > given + part.tolerance, part.start, given)
            later[label] = replace(part, start=start).take(kept)
    if not later:
        end = max(part.stop.max() for part in parts.values())
        raise ValueError(f"Nobody is followed after given={given:g}; follow-up ends at {end:g}.")
    if lost := [label for label in parts if label not in later]:
        warn(f"Left out group {first_few(lost)}, in which nobody is followed after {given:g}.")
    return later


def _last_restart(part: Followup, *, is_product: bool) -> tuple[float, float] | None:
    """Return when the risk set last emptied while others were still to come, and their entry."""
    order = np.argsort(part.start)
    start, reach = part.start[order], np.maximum.accumulate(part.stop[order])
    emptied = reach[:-1][start[1:] > reach[:-1]]
    if is_product and start[-1] > start[0]:
        # If all at risk fail, a product is 0 for ever, even if others enter at that very time.
        table = life_table(part)
        emptied = np.append(
            emptied, table.times[(table.hazard() == 1) & (table.times <= start[-1])]
        )
    if not len(emptied):
        return None
    return float(emptied.max()), float(start[np.searchsorted(start, emptied.max())])


def warn_of_empty_risk_sets(parts: dict[Any, Followup], *, is_product: bool, named: bool) -> None:
    found = {
        label: restart
        for label, part in parts.items()
        if part.has_start and (restart := _last_restart(part, is_product=is_product))
    }
    if found:
        emptied, entry = max(found.values(), key=lambda restart: restart[1])
        warn(
            f"The risk set{f' of group {first_few(list(found))}' * named} empties before "
            f"others enter, last at time {emptied:g}. Later values rest on the few who were at "
            "risk until then, and assume no events while nobody was. Start later, with "
            f"given={entry!r}."
        )
