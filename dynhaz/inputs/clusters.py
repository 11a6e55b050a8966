"""The ``robust`` argument: which rows may depend on each other."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import native_column, number_labels
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Ints


class Clustering(NamedTuple):
    """Clusters are the labels in a column of X. Without one they are y's subjects, or else rows."""

    column: int | None
    name: str | None

    def codes(self, X: Any) -> Ints:
        """Number the labels of the column. A missing one is refused."""
        if self.column is None:
            return np.arange(X.shape[0])
        return number_labels(native_column(X, self.column), str(self.name))[1]

    def mark(self, X: Any, followup: Followup) -> Followup:
        """Return the follow-up with its clusters, numbered from 0 with none left out."""
        labels = self.codes(X)[followup.rows]
        if self.column is None and followup.subject is not None:
            labels = followup.subject
        return replace(followup, cluster=np.unique(labels, return_inverse=True)[1])


def find_clustering(robust: Any, names: list[str]) -> Clustering | None:
    """Read the ``robust`` argument, for an X whose columns have these names."""
    if np.ndim(robust) > 0:
        raise ValueError("`robust` must be true, false, or one column of X.")
    if robust is None or isinstance(robust, bool | np.bool_):
        return Clustering(None, None) if robust else None
    column = find_column(robust, names, "robust")
    return Clustering(column, names[column])
