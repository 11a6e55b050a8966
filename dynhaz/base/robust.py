"""What models that read their rows through a `RowSource` share of the ``robust`` argument."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.estimator import Estimator, OwnTraining
from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.rows import CheckedRows
from dynhaz.inputs.clusters import Clustering, find_clustering
from dynhaz.inputs.row_index import without_index
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.models import Model
from dynhaz.interface.training import Training
from dynhaz.support.arrays import Ints
from dynhaz.support.warning import warn

# In simulations, 95% intervals cover about 80% with 5 clusters, 90% with 10, and 93% with 30.
_FEWEST_CLUSTERS = 30


class RobustMixin(Estimator):
    """It goes first among the bases.

    After checking the header of X, a fit calls `_learn_clustering`. It leaves that column out of
    its covariates, hands the clustering to `RowSource.checked`, and the rows to `_count_clusters`.
    """

    robust: bool | str | int = False
    _robust: dict[str, Any] | None = None
    """The "column" of a robust fit, as a position or None, and its "n_clusters"."""

    def _learn_clustering(self) -> Clustering | None:
        found = find_clustering(self.robust, feature_names(self))
        self._robust = found and {"column": found.column, "n_clusters": 0}
        return found

    @property
    def _clustering(self) -> Clustering | None:
        """That of the fit, whatever ``robust`` has been set to since."""
        if self._robust is None:
            return None
        column = self._robust["column"]
        return find_clustering(True if column is None else column, feature_names(self))

    def _count_clusters(self, rows: CheckedRows) -> None:
        if self._robust is None:
            return
        if rows.n_clusters < 2:
            raise ValueError("Robust errors need at least two clusters or subjects.")
        self._robust = self._robust | {"n_clusters": rows.n_clusters}
        warn_if_few_clusters(rows.n_clusters, "a factor")

    def _cluster_facts(self) -> dict[str, int]:
        """Return what a summary says of the clusters."""
        return {} if self._robust is None else {"independent clusters": self._robust["n_clusters"]}

    def _resampling_column(self) -> Any:
        clustering = self._clustering
        if clustering is None or clustering.column is None:
            return None
        return clustering.name if hasattr(self, "feature_names_in_") else clustering.column

    def _training(self) -> Training:
        if (clustering := self._clustering) is None:
            return super()._training()
        return RobustTraining(self, self._counts, clustering)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 7:
            state["robust"] = False
            if "follow_up_" in state:
                state["_robust"] = None


def asks_for_robust(model: Model) -> bool:
    """Say if a `RobustMixin` is set to allow for clusters, even before it is fitted."""
    if not isinstance(model, RobustMixin) or model.robust is None:
        return False
    # A 0 is the first column.
    return bool(model.robust) if isinstance(model.robust, bool | np.bool_) else True


class RobustTraining(OwnTraining):
    """That of a fit whose errors take clusters as independent."""

    is_robust = True

    def __init__(self, model: Estimator, counts: dict[str, int], clustering: Clustering) -> None:
        super().__init__(model, counts)
        self._clustering = clustering

    def robust_units(self, X: ArrayLike) -> Ints:
        return self._clustering.codes(without_index(self._model, as_table(X), reset=False))


def warn_if_few_clusters(n_clusters: int, instead: str) -> None:
    """``instead`` says what else the model could take the clusters as."""
    if n_clusters < _FEWEST_CLUSTERS:
        warn(
            f"The robust errors rest on only {n_clusters} clusters or subjects. With fewer than "
            f"{_FEWEST_CLUSTERS} they tend to be too small, and with a handful far too small. "
            f"Use robust=False, with the clusters as {instead}.",
            InferenceWarning,
        )
