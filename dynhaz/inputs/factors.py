"""Text and categorical columns: their levels, and the mistakes that look like factors."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import DataWarning, ExtrapolationWarning
from dynhaz.inputs.labels import (
    Labels,
    category_order,
    find_labels,
    number_labels,
    ranks_of,
)
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn

MAX_LEVELS = 2000
MISSING = "(missing)"
"""The label of a factor's missing values."""
_PLACEHOLDERS = {"", "?", ".", "-", "na", "n/a", "nan", "null", "none", "missing"}
_MANY_NUMBERS = 10
_FEW_ROWS = 8
# Levels that stay codes are shrunk, so there may be nearly as many as rows.
_IDENTIFYING_SHARE = 0.9
_AVERAGED_CURVES = (
    "Their curves average over its unknown effect. Their intervals are for that mean over levels; "
    "one level may lie far outside."
)


class LabelCounts(NamedTuple):
    """A column's sorted labels, how many rows have each, and the order of its categories."""

    levels: Labels
    counts: Ints
    order: Labels | None
    n_missing: int = 0

    @classmethod
    def of(cls, column: Any, name: str, *, allow_missing: bool = False) -> "LabelCounts":
        labels, codes = number_labels(column, name, allow_missing=allow_missing)
        counts = np.bincount(codes + 1)
        return cls(labels, counts[1:], category_order(column), int(counts[0]))

    @classmethod
    def pool(cls, parts: list["LabelCounts"]) -> "LabelCounts":
        """Return the counts of all parts together. Categories keep their first places."""
        n_missing = sum(part.n_missing for part in parts)
        parts = [part for part in parts if len(part.levels)] or parts[:1]
        levels, index = np.unique(np.concatenate([p.levels for p in parts]), return_inverse=True)
        counts = np.bincount(index, np.concatenate([p.counts for p in parts])).astype(np.intp)
        if not (orders := [part.order for part in parts if part.order is not None]):
            return cls(levels, counts, None, n_missing)
        order = np.concatenate(orders)
        first = np.sort(np.unique(order, return_index=True)[1])
        return cls(levels, counts, order[first], n_missing)

    def in_order(self) -> tuple[Labels, Ints]:
        order = np.argsort(ranks_of(self.levels, self.order), kind="stable")
        return self.levels[order], self.counts[order]


class Factor(NamedTuple):
    """The first level is the reference. The fields are part of the saved format."""

    levels: Labels
    shares: Floats
    """Of the training rows."""

    @classmethod
    def of(
        cls,
        found: LabelCounts,
        name: str,
        *,
        is_text: bool,
        as_codes: bool = False,
        is_named: bool = False,
    ) -> "Factor":
        """Check that the labels are meant as a factor. One that ``is_named`` is taken on trust."""
        n_levels, n_rows = len(found.levels), int(found.counts.sum()) + found.n_missing
        if is_text and not is_named:
            refuse_numbers(found.levels, found.counts, name, allow_missing=as_codes)
        if not as_codes:
            refuse_identifier(n_levels, n_rows, name)
        elif not is_named and n_levels > max(20, _IDENTIFYING_SHARE * n_rows):
            raise ValueError(
                f"Column {name!r} of X has {n_levels:,} levels in {n_rows:,} rows, so it looks "
                "like an identifier. Drop it, or name it in `categorical`."
            )
        warn_of_variants(found.levels, name)
        levels, counts = found.in_order()
        return cls(levels, counts / counts.sum())

    def joined(self, found: LabelCounts, n_before: int, name: str) -> "Factor":
        """Return the factor after further rows. New levels go last, so the reference stays."""
        labels, counts = found.in_order()
        place = find_labels(self.levels, labels)
        levels = (
            np.concatenate([self.levels, labels[place < 0]]) if (place < 0).any() else self.levels
        )
        totals = np.r_[self.shares * n_before, counts[place < 0]]
        totals[place[place >= 0]] += counts[place >= 0]
        if len(levels) > len(self.levels):
            refuse_identifier(len(levels), n_before + int(counts.sum()), name)
            warn_of_variants(levels, name)
        if (place < 0).all() and len(self.levels) > 1:
            warn(
                f"No new row has an earlier level of {name!r}: those were "
                f"{first_few(self.levels)}, and these are {first_few(labels)}. If only the labels "
                "changed, change them back.",
                DataWarning,
            )
        return Factor(levels, totals / totals.sum())

    def codes(self, column: Any, name: str, *, as_codes: bool = False) -> Ints:
        """Return each row's level, or -1 with a warning if the fit has not seen it.

        With ``as_codes``, a missing value follows the last level, and a new one follows that.
        """
        if (known := self._few_known_codes(column)) is not None:
            return known
        labels, index = number_labels(column, name, allow_missing=as_codes)
        found, n_levels = find_labels(self.levels, labels), len(self.levels)
        codes = np.append(found, n_levels)[index]
        if (unseen := codes < 0).any():
            warn(
                f"{unseen.sum():,} row(s) have a level of {name!r} that the fit has not seen: "
                f"{first_few(labels[found < 0])}. "
                + (_AVERAGED_CURVES if as_codes else "They get the effect of an average level."),
                ExtrapolationWarning,
            )
        return np.where(unseen, n_levels + 1, codes) if as_codes else codes

    def _few_known_codes(self, column: Any) -> Ints | None:
        """Look up a few rows of text one by one, which is quicker, if all are among the levels."""
        if (
            len(column) > _FEW_ROWS
            or self.levels.dtype.kind != "U"
            or len(self.levels) > MAX_LEVELS
        ):
            return None
        if not hasattr(column, "to_list"):
            return None
        levels, cells = self.levels.tolist(), column.to_list()
        if not all(isinstance(cell, str) and cell in levels for cell in cells):
            return None
        return np.array([levels.index(cell) for cell in cells], dtype=np.intp)

    @property
    def coded(self) -> slice:
        """The levels that get a column. A lone level does, so that it is reported as constant."""
        return slice(int(len(self.levels) > 1), None)

    def fill(self, codes: Ints, out: Floats) -> None:
        """Write the dummies into zeroed columns."""
        column = codes - self.coded.start
        rows = np.flatnonzero(column >= 0)
        out[rows, column[rows]] = 1.0
        out[codes < 0] = self.shares[self.coded]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def refuse_numbers(levels: Labels, counts: Ints, name: str, *, allow_missing: bool = False) -> None:
    numbers = np.array([_number(level) for level in levels.astype(str)])
    is_number = np.isfinite(numbers)
    odd = levels[~is_number].astype(str)
    are_gaps = len(odd) > 0 and {text.strip().lower() for text in odd} <= _PLACEHOLDERS - {"none"}
    are_amounts = is_number.sum() >= _MANY_NUMBERS or (numbers[is_number] % 1).any()
    if counts[is_number].sum() > counts.sum() / 2 and (are_gaps or are_amounts):
        raise ValueError(
            f"Column {name!r} of X holds numbers as text"
            + (f", beside {first_few(odd)}" if len(odd) else "")
            + ". Convert it, for example with pandas.to_numeric(errors='coerce')"
            + ("" if allow_missing else ", and fill in any gaps")
            + ". If the numbers are labels, make the column categorical."
        )


def refuse_identifier(n_levels: int, n_rows: int, name: str) -> None:
    if n_levels > max(20, n_rows / 2) or n_levels > max(100, n_rows / 10):
        raise ValueError(
            f"Column {name!r} of X has {n_levels:,} levels in {n_rows:,} rows, so it looks like an "
            "identifier. Drop it, or name it as a model's clusters or strata."
        )
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} of X has {n_levels:,} levels, whose dummies would need "
            f"{8 * n_levels * n_rows / 2**30:.3g} GiB, and the limit is {MAX_LEVELS:,} levels. "
            "Pool the rare ones, or name it as a model's clusters or strata."
        )


def warn_of_variants(levels: Labels, name: str) -> None:
    spellings = defaultdict(list)
    for level in levels.tolist() if levels.dtype.kind == "U" else ():
        spellings[level.strip().casefold()].append(level)
    if "" in spellings:
        warn(
            f"Column {name!r} of X has blank text, which counts as a level. It may be a gap.",
            DataWarning,
        )
    if alike := [level for each in spellings.values() if len(each) > 1 for level in each]:
        warn(
            f"Column {name!r} of X has levels that differ only in letter case or outer spaces: "
            f"{first_few(alike, 10)}. They count as different; tidy them if they are not.",
            DataWarning,
        )
