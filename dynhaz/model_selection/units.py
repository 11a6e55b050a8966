"""What the bootstrap redraws, and the rows of one draw."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import Labels, read_labels, tidy_labels
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.target import with_fields
from dynhaz.interface.capabilities import Capabilities
from dynhaz.model_selection.splitters import unit_codes
from dynhaz.support.arrays import Floats, Ints


class Sample(NamedTuple):
    X: Any
    y: Any
    weight: Floats | None


def _column_names(X: Any) -> list[str]:
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return [str(name) for name in frame.columns]
    return [f"x{j}" for j in range(np.shape(X)[1])]


def cluster_column(fitted: Capabilities, X: Any, cluster: Any) -> int | None:
    """Return the position in X of the given cluster column, or else of the model's own."""
    if cluster is not None:
        return find_column(cluster, _column_names(X), "cluster")
    model = fitted.first_fit()
    if (own := model.training.cluster_column()) is None:
        return None
    rows = model.rows(X)
    if rows is X:
        return find_column(own, _column_names(X), "cluster")
    # A pipeline may have moved the column, so look for its labels.
    labels = read_labels(rows, own, "cluster")
    for j in range(np.shape(X)[1]):
        try:
            if np.array_equal(tidy_labels(read_labels(X, j, "cluster")), tidy_labels(labels)):
                return j
        except ValueError:
            continue  # a column with gaps holds no labels
    raise ValueError(
        f"The model's clusters, {own!r}, are made inside the pipeline. Name the column of X that "
        "they come from, with `cluster`."
    )


@dataclass(frozen=True)
class Units:
    """The independent units of a sample: clusters, or else subjects, or else rows."""

    sample: Sample
    codes: Ints
    subjects: Ints
    column: int | None
    counts: Floats | None
    """How many identical units each one stands for, if the weights say so."""

    @classmethod
    def of(cls, sample: Sample, column: int | None, *, are_counts: bool) -> "Units":
        X, y, weight = sample
        subjects = unit_codes(y)
        codes = subjects if column is None else unit_codes(y, read_labels(X, column, "cluster"))
        counts = None
        # Within a cluster, or over a subject's time, a weight is no count of the unit.
        if are_counts and weight is not None and column is None:
            counts = np.bincount(codes, weight) / np.bincount(codes)
            counts = (
                counts if np.array_equal(counts[codes], weight) and (counts != 1).any() else None
            )
        return cls(sample, codes, subjects, column, counts)

    def draw(self, rng: np.random.Generator) -> Sample:
        X, y, weight = self.sample
        if self.counts is not None:
            drawn = rng.multinomial(int(self.counts.sum()), self.counts / self.counts.sum())
            rows = np.flatnonzero(drawn[self.codes])
            return Sample(select_rows(X, rows), y[rows], 1.0 * drawn[self.codes][rows])
        n_units = self.codes.max() + 1
        copies = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[self.codes]
        rows = np.repeat(np.arange(len(y)), copies)
        # Each copy of a subject is a new subject, and each of a cluster a new cluster.
        copy = np.arange(len(rows)) - (np.cumsum(copies) - copies)[rows]
        drawn_y, drawn_X = y[rows], select_rows(X, rows)
        if "subject" in y.dtype.names:
            drawn_y = with_fields(
                drawn_y, subject=self.subjects[rows] + (self.subjects.max() + 1) * copy
            )
        if self.column is not None:
            labels = _labels_of_copies(
                read_labels(X, self.column, "cluster"), self.codes, rows, copy
            )
            drawn_X = _with_column(drawn_X, self.column, labels)
        return Sample(drawn_X, drawn_y, None if weight is None else weight[rows])


def _labels_of_copies(labels: Labels, codes: Ints, rows: Ints, copy: Ints) -> Labels:
    """A first copy keeps its label, so that a statistic can still ask about that cluster."""
    if labels.dtype.kind in "iuf":
        labels = labels.astype(np.float64 if labels.dtype.kind == "f" else np.int64)
        new = labels.max() + 1 + codes[rows] + (codes.max() + 1) * (copy - 1)
        return np.where(copy > 0, new, labels[rows])
    text = labels[rows].astype(str)
    return np.where(copy > 0, np.char.add(text, np.char.add(" copy ", copy.astype(str))), text)


def _with_column(X: Any, column: int, labels: Labels) -> Any:
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        frame = nw.maybe_reset_index(frame)
        series = nw.new_series(frame.columns[column], labels, backend=frame.implementation)
        return frame.with_columns(series).to_native()
    cells = np.array(X, dtype=object if isinstance(X, list | tuple) else None)
    cells = cells.astype(object if cells.dtype.kind in "UO" else np.result_type(cells, labels))
    cells[:, column] = labels
    return cells
