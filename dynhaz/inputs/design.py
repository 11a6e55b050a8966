"""From a table as it comes to the numbers that a model multiplies, and the labels beside them."""

from typing import Any, NamedTuple

from sklearn.base import BaseEstimator

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.encoder import Encoder, LocalTable, learn_encoding
from dynhaz.inputs.labels import Labels, as_list, category_order, native_column
from dynhaz.inputs.row_index import without_index
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import check_header, feature_names
from dynhaz.support.arrays import Floats


class Columns(NamedTuple):
    """X, parted into numbers and labels."""

    values: Floats
    names: list[str]
    """Those of ``values``."""
    labels: dict[str, list[Labels]]
    """For each argument, the columns that it names."""
    orders: dict[str, list[Labels | None]]
    """Their categories, where those have an order."""


def read_design(estimator: BaseEstimator, X: Any, named: dict[str, Any], *, reset: bool) -> Columns:
    """Check X, take out the columns that the estimator's arguments name, and encode the rest.

    With ``reset``, learn the encoding, as ``estimator._encoding``.
    """
    X = without_index(estimator, as_table(X), reset=reset)
    check_header(estimator, X, reset=reset)
    names = feature_names(estimator)
    positions = {
        argument: [find_column(column, names, argument) for column in as_list(columns)]
        for argument, columns in named.items()
    }
    taken = {j: native_column(X, j) for columns in positions.values() for j in columns}
    rest = [j for j in range(len(names)) if j not in taken]
    if reset:
        formula = getattr(estimator, "formula", None)
        estimator._encoding = learn_encoding(LocalTable(X), names, rest, formula=formula)
    encoder = Encoder(names, rest, estimator._encoding)
    values, labels = encoder.values(X), {j: as_labels(taken[j], names[j]) for j in sorted(taken)}
    return Columns(
        values,
        encoder.encoded_names,
        {argument: [labels[j] for j in own] for argument, own in positions.items()},
        {argument: [category_order(taken[j]) for j in own] for argument, own in positions.items()},
    )
