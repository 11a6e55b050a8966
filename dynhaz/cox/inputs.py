"""How a Cox model reads X and y: strata, offsets, clusters and a secondary table."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.covariates.table import CovariateTable, Intervals
from dynhaz.cox.cohort import Cohort, Inputs
from dynhaz.cox.fitting import check_size
from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.design import Columns, read_design
from dynhaz.inputs.labels import factorize_keys, lookup_keys, path_names, ranks_of
from dynhaz.inputs.target import as_numbers, first_few
from dynhaz.inputs.validation import Followup, check_followup, feature_names
from dynhaz.support.arrays import Ints
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import warn

# A design holds these columns, then the covariates.
OFFSET, STRATUM, KEY, FRAILTY, SPREAD, ERROR, N_LEADING = range(7)


class CoxData(NamedTuple):
    """Checked X and y."""

    columns: Columns
    followup: Followup
    cohort: Cohort


class CoxInputs(HazardEstimator):
    """The arguments that Cox models share, and the columns that they name."""

    strata: Any
    offset: Any
    secondary: CovariateTable | None
    max_iter: int
    tol: float
    _fields: dict[str, Any]

    def _cluster_columns(self) -> dict[str, Any]:
        """Return the further label columns, by the argument that names them."""
        return {}

    def _unless_a_key(self, column: Any) -> Any:
        """Return a column for the bootstrap to relabel, unless ``secondary`` needs its labels."""
        if column is not None and self.secondary is not None:
            names = feature_names(self)
            if find_column(column, names, "key") == find_column(
                self.secondary._key_in_X(), names, "key"
            ):
                warn(
                    "The bootstrap cannot relabel the keys of `secondary`, so it redraws subjects, "
                    "not clusters. Merge the table first, with merge_covariates.",
                    InferenceWarning,
                )
                return None
        return column

    def _columns(self, X: Any, *, reset: bool) -> Columns:
        if np.ndim(self.offset) > 0:
            raise ValueError("`offset` must be the name or position of one column of X.")
        key = None if self.secondary is None else self.secondary._key_in_X()
        named = {
            "strata": self.strata,
            "offset": self.offset,
            "key": key,
            **self._cluster_columns(),
        }
        return read_design(self, X, named, reset=reset)

    @property
    def _table(self) -> Intervals | None:
        table = self._fields["table"]
        return table and Intervals(**table)

    def _strata(self, columns: Columns, *, may_be_new: bool = False) -> Ints:
        """Return each row's position in ``strata_``. New strata are numbered on from there."""
        labels = columns.labels["strata"]
        stratum = lookup_keys(self._fields["strata"], labels, len(columns.values))
        if (new := stratum < 0).any():
            codes, paths = factorize_keys([column[new] for column in labels], int(new.sum()))
            if not may_be_new:
                raise ValueError(
                    f"Stratum {first_few([str(name) for name in path_names(paths)])} was not in "
                    "the training data, so it has no baseline hazard. Merge rare strata, or use "
                    "them as covariates. `predict`, `score` and the metric 'concordance' need no "
                    "baseline, and take new strata."
                )
            stratum[new] = len(self.strata_) + codes
        return stratum

    def _inputs(self, columns: Columns, stratum: Ints | None = None) -> Inputs:
        labels, n_rows, table = columns.labels, len(columns.values), self._table
        if stratum is None:
            stratum = self._strata(columns)
        offset = np.broadcast_to(0.0, n_rows)
        if labels["offset"]:
            offset = as_numbers(labels["offset"][0], "offset")
        key = stratum if table is None else table.find_keys(labels["key"][0])
        return Inputs(columns.values, offset, stratum, key)

    def _start_fit(
        self, X: Any, y: Any, sample_weight: Any, n_threads: int | None = None
    ) -> CoxData:
        check_choice("secondary", self.secondary, [None], CovariateTable)
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        columns = self._columns(X, reset=True)
        followup = check_followup(y, sample_weight, len(columns.values))
        table = None if self.secondary is None else self.secondary._parse()
        used = [column[followup.rows] for column in columns.labels["strata"]]
        codes, strata = factorize_keys(used, len(followup.rows))
        if any(order is not None for order in columns.orders["strata"]):
            by_rank = np.lexsort(list(map(ranks_of, strata, columns.orders["strata"]))[::-1])
            codes, strata = np.argsort(by_rank)[codes], [labels[by_rank] for labels in strata]
        stratum = codes
        if len(codes) < len(columns.values):
            stratum = np.zeros(len(columns.values), dtype=np.intp)
            stratum[followup.rows] = codes
        self._fields = {"strata": strata, "table": table and table._asdict()}
        self.strata_ = path_names(strata) if strata else [None]
        self.coef_names_ = columns.names + (table.names if table else [])
        # With a secondary table, the rows are merged a batch at a time, and never copied whole.
        check_size(len(followup.rows) if table is None else 0, len(self.coef_names_))
        cohort = Cohort(self._inputs(columns, stratum), followup, table, n_threads)
        if len(self.strata_) > 1 and self.coef_names_ and cohort.most_at_risk() < 2:
            raise ValueError(
                f"`strata` cuts {len(followup.rows):,} rows into {len(self.strata_):,} strata, in "
                "which no event has another row at risk beside it, so there is nothing to compare. "
                f"Is {self.strata!r} an identifier? Use a column whose labels subjects share, or "
                "drop the column from X and from `strata`."
            )
        return CoxData(columns, followup, cohort)

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> CoxData:
        check_is_fitted(self)
        columns = self._columns(X, reset=False)
        weight = self._scaled_weights(sample_weight, np.size(y))
        followup = check_followup(y, weight, len(columns.values))
        return CoxData(columns, followup, Cohort(self._inputs(columns), followup, self._table))
