"""What a summary must add about columns whose ratios cannot be read alone."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dynhaz.gam import overlaps
from dynhaz.gam.variances import Pooling
from dynhaz.support.arrays import Ints

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel

_SHARED_NOTE = """\
Where columns repeat each other, the data tell only the sum of their effects. A number's ratio is
then its part of that sum. A factor compares only levels that no other column tells apart."""
_NEARLY_NOTE = "Others all but determine a nearly collinear column, so it may share their effect."
_LEAK_NOTE = "A column that gives away the time distorts every row. Check when it was known."
_MOST_NAMES = 2


@dataclass
class Marks:
    """The dicts are by a column's position among the covariates."""

    names: list[str]
    words: dict[int, list[str]] = field(default_factory=dict)
    comparable: dict[int, Ints] = field(default_factory=dict)
    """The levels whose ratios belong to a factor alone, if not all do."""
    inseparable: set[int] = field(default_factory=set)
    """The columns of which no ratio is theirs alone."""
    same_gaps: dict[int, list[int]] = field(default_factory=dict)
    notes: set[str] = field(default_factory=set)

    def named(self, columns: list[int]) -> str:
        if len(columns) > _MOST_NAMES:
            return f"{self.names[columns[0]]} and {len(columns) - 1} more"
        return " and ".join(self.names[j] for j in columns)

    def add(self, j: int, words: str, note: str) -> None:
        self.words.setdefault(j, []).append(words)
        self.notes.add(note)


def _mark_overlaps(model: "AdditiveModel", marks: Marks) -> None:
    layout = model._layout
    if not (parts := overlaps.steady_parts(layout, model._counts["rows"])):
        return
    prior = Pooling(layout).prior(model._fields["variances"])
    steady = overlaps.from_posterior(parts, model._posterior, prior)
    marks.same_gaps = overlaps.same_gaps(layout, steady)
    for j, (others, classes, _) in overlaps.shared_effects(layout, steady).items():
        basis = layout.bases[j]
        seen = np.flatnonzero(basis.shares)
        is_only_gaps = len(set(classes[seen[seen < len(classes) - 2]])) == 1
        if not len(basis.knots):
            sizes = np.bincount(classes[seen], 1 + basis.shares[seen])
            marks.comparable[j] = seen[classes[seen] == sizes.argmax()]
        if len(set(classes[seen])) == len(seen):
            marks.inseparable.add(j)
        if not is_only_gaps:
            marks.add(j, f"shares its effect with {marks.named(others)}", _SHARED_NOTE)
        elif len(marks.same_gaps.get(j, [])) < 2:
            marks.add(j, f"its gaps share their effect with {marks.named(others)}", _SHARED_NOTE)
    for j in overlaps.nearly_repeated(steady):
        if j not in marks.words:
            marks.add(j, "nearly collinear", _NEARLY_NOTE)


def find_marks(model: "AdditiveModel") -> Marks:
    marks = Marks(model._own_names)
    _mark_overlaps(model, marks)
    for pair in overlaps.large_twins(model._layout):
        for j, other in (pair, pair[::-1]):
            marks.add(j, f"shares its effect with {marks.names[other]}", _SHARED_NOTE)
    for j in model._fields["leaks"]:
        marks.add(j, "gives away the time", _LEAK_NOTE)
    return marks
