"""Late entry: curves that start later, and risk sets that empty before others enter."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.followup.lifetable import life_table
from dynhaz.followup.overlap import Overlap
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
        warn(
            f"Left out group {first_few(lost)}, in which nobody is followed after {given:g}.",
            DataWarning,
        )
    return later


def shared_start(overlap: Overlap, labels: list[Any], given: float | None) -> float | None:
    """Return ``given``, or by default the time by which late groups have entered, if any is."""
    if not (is_late := overlap.late_at(given)).any():
        return given
    if given is None and overlap.is_shared:
        return overlap.start
    late = first_few([labels[k] for k in np.flatnonzero(is_late)])
    remedy = (
        f"Start later, with given={overlap.start!r}."
        if overlap.is_shared
        else "No time is shared by all groups. Compare only groups that are followed together."
    )
    warn(
        f"Group {late} enters later than the others, as late as {overlap.start:g}. It counts as "
        f"free of risk until then, and so seems to do better. {remedy}",
        ExtrapolationWarning,
    )
    return given


def _restarts(part: Followup, *, is_product: bool) -> list[tuple[float, float, bool]]:
    """Return when the risk set emptied before others came, their entry, and if most rows follow."""
    order = np.argsort(part.start)
    start, reach = part.start[order], np.maximum.accumulate(part.stop[order])
    emptied = reach[:-1][start[1:] > reach[:-1]]
    if is_product and start[-1] > start[0]:
        # If all at risk fail, a product is 0 for ever, even if others enter at that very time.
        table = life_table(part)
        emptied = np.append(
            emptied, table.times[(table.hazard() == 1) & (table.times <= start[-1])]
        )
    entries = start[np.searchsorted(start, emptied)]
    are_early = 2 * np.searchsorted(start, emptied) <= len(start)
    return list(zip(emptied.tolist(), entries.tolist(), are_early.tolist(), strict=True))


def warn_of_empty_risk_sets(parts: dict[Any, Followup], *, is_product: bool, named: bool) -> None:
    found = {
        label: restarts
        for label, part in parts.items()
        if part.has_start and (restarts := _restarts(part, is_product=is_product))
    }

    def opening(labels: list[Any]) -> str:
        return f"The risk set{f' of group {first_few(labels)}' * named} empties before others enter"

    early = {k: own for k, each in found.items() if (own := [(r[1], r[0]) for r in each if r[2]])}
    late = {k: ends for k, each in found.items() if (ends := [r[0] for r in each if not r[2]])}
    if early:
        entry, emptied = max(map(max, early.values()))
        warn(
            f"{opening(list(early))}, last at time {emptied:g}. Later values rest on the few who "
            "were at risk until then, and assume no events while nobody was. Start later, with "
            f"given={entry!r}.",
            ExtrapolationWarning,
        )
    if late:
        emptied = min(map(min, late.values()))
        warn(
            f"{opening(list(late))}, at time {emptied:g}, when most rows have ended. Later values "
            f"assume no events while nobody was at risk. Read the curves only up to {emptied:g}.",
            ExtrapolationWarning,
        )
