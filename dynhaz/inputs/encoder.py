"""The one encoder of columns: what a fit learns of X, and the numbers that X then becomes.

An *encoding* is a dict of plain containers, and part of the saved format. It is None if all the
covariates are numbers that a model takes as they are. Otherwise it has these keys.

used : the positions in X of the covariates.
factors : for each of those that holds labels, the fields of its `Factor`.
formula : the fields of a `Formula`, or None. A formula adds keys of its own.
names : those of the encoded columns.
terms, involved : the encoded columns of each term, and those of each column of X.
as_codes : if true, each covariate stays one column, and may have missing values.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.formula import parsing
from dynhaz.inputs.formula.encoding import encode_formula, learn_formula
from dynhaz.inputs.formula.table import own_types
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.tables import check_dense_size, label_columns, numbers_in
from dynhaz.support.arrays import Floats

Encoding = dict[str, Any]

# Evaluating a formula holds its table this many times over.
_FORMULA_COPIES = 3
_CELLS_AT_ONCE = 2**16


class TableSource(Protocol):
    """What learning an encoding asks of X, which may lie in partitions."""

    @property
    def header(self) -> Any:
        """A table with the columns of X, and perhaps no rows."""

    def some_rows(self) -> Any:
        """Return rows that a formula can be evaluated on."""

    def label_columns(self, columns: list[int]) -> tuple[list[int], list[int]]:
        """Return which of some columns hold text, and which categories."""

    def count_labels(
        self, columns: list[int], names: list[str], *, allow_missing: bool = False
    ) -> dict[int, LabelCounts]: ...

    def holds_booleans(self, found: LabelCounts) -> bool:
        """Say if a column of text was one of booleans, before the container changed it."""


class LocalTable(NamedTuple):
    """The `TableSource` of a table in memory."""

    header: Any

    def some_rows(self) -> Any:
        return self.header

    def label_columns(self, columns: list[int]) -> tuple[list[int], list[int]]:
        return label_columns(self.header, columns)

    def count_labels(
        self, columns: list[int], names: list[str], *, allow_missing: bool = False
    ) -> dict[int, LabelCounts]:
        return {
            j: LabelCounts.of(native_column(self.header, j), names[j], allow_missing=allow_missing)
            for j in columns
        }

    def holds_booleans(self, found: LabelCounts) -> bool:
        return False


def learn_encoding(
    table: TableSource,
    names: list[str],
    covariates: list[int],
    *,
    formula: str | None = None,
    as_codes: bool = False,
    categorical: Sequence[int] = (),
) -> Encoding | None:
    """Find the factors among the covariates. ``categorical`` names further ones."""
    text = None if formula is None else parsing.with_aliases(formula, names, covariates)
    used = covariates if text is None else parsing.columns_in(text)
    texts, categories = table.label_columns(used)
    declared = {*categories, *categorical, *parsing.columns_called_factors(text or "")}
    counted = table.count_labels(sorted({*texts, *declared}), names, allow_missing=as_codes)
    factors = {
        j: Factor.of(
            found, names[j], is_text=j not in declared, as_codes=as_codes, is_named=j in categorical
        )
        for j, found in counted.items()
        if j in declared or not table.holds_booleans(found)
    }
    if text is None:
        return plain_encoding(names, used, factors, as_codes=as_codes)
    X = table.some_rows()
    encoding: Encoding = {"used": used, "factors": {j: tuple(f) for j, f in factors.items()}}
    encoding["numbers"] = parsing.columns_as_numbers(text, texts + categories)
    numbers, own = read_numbers(X, names, encoding), own_types(X, used, texts, categories)
    return learn_formula(X, names, text, encoding, numbers, own)


def plain_encoding(
    names: list[str], used: list[int], factors: dict[int, Factor], *, as_codes: bool = False
) -> Encoding | None:
    """Return the encoding of columns with no formula."""
    if not factors and not as_codes:
        return None
    return listed_encoding(names, used, factors, as_codes=as_codes)


def listed_encoding(
    names: list[str], used: list[int], factors: dict[int, Factor], *, as_codes: bool = False
) -> Encoding:
    """Return one that lists its columns, even if they are all numbers."""
    coded: list[str] = []
    involved = {}
    for j in used:
        own = [names[j]]
        if j in factors and not as_codes:
            own = [f"{names[j]}[{level}]" for level in factors[j].levels[factors[j].coded].tolist()]
        involved[j] = list(range(len(coded), len(coded) + len(own)))
        coded += own
    return {
        "used": used,
        "factors": {j: tuple(factor) for j, factor in factors.items()},
        "formula": None,
        "names": coded,
        "terms": {names[j]: index for j, index in involved.items()},
        "involved": involved,
        "as_codes": as_codes,
    }


def numeric_columns(encoding: Encoding) -> list[int]:
    return encoding.get("numbers", [j for j in encoding["used"] if j not in encoding["factors"]])


def read_numbers(X: Any, names: list[str], encoding: Encoding) -> dict[int, Floats]:
    """Return the columns that an encoding reads as numbers."""
    numeric = numeric_columns(encoding)
    return dict(zip(numeric, numbers_in(X, numeric, names).T, strict=True))


class Encoder(NamedTuple):
    """Applies an encoding to tables that have the columns of the fit."""

    names: list[str]
    """Those of all the columns of X."""
    covariates: list[int]
    encoding: Encoding | None

    @property
    def factors(self) -> dict[int, Factor]:
        fields = {} if self.encoding is None else self.encoding["factors"]
        return {j: Factor(*each) for j, each in fields.items()}

    @property
    def encoded_names(self) -> list[str]:
        if self.encoding is None:
            return [self.names[j] for j in self.covariates]
        return list(self.encoding["names"])

    def check_numbers(self, X: Any) -> None:
        """Refuse bad values in the numeric columns, without encoding the rest."""
        numeric = self.covariates if self.encoding is None else numeric_columns(self.encoding)
        as_codes = bool(self.encoding and self.encoding.get("as_codes"))
        numbers_in(X, numeric, self.names, allow_missing=as_codes)

    def values(self, X: Any) -> Floats:
        """Return a dense table, in which factors are dummies."""
        if (encoding := self.encoding) is None:
            return numbers_in(X, self.covariates, self.names)
        copies = 1 if encoding["formula"] is None else _FORMULA_COPIES
        check_dense_size(X.shape[0], len(encoding["names"]), copies)
        numbers = read_numbers(X, self.names, encoding)
        if encoding["formula"] is not None:
            return encode_formula(X, self.names, encoding, numbers)
        values, factors = np.zeros((X.shape[0], len(encoding["names"]))), self.factors
        for j, index in encoding["involved"].items():
            if j in numbers:
                values[:, index[0]] = numbers[j]
            else:
                codes = factors[j].codes(native_column(X, j), self.names[j])
                factors[j].fill(codes, values[:, index[0] : index[-1] + 1])
        return values

    def columns(self, X: Any) -> Iterator[Floats]:
        """Yield each covariate under ``as_codes``: numbers with NaN, or a factor's codes.

        Few rows are read in one step, for speed, and many a column at a time, for memory.
        """
        size, factors = max(1, _CELLS_AT_ONCE // X.shape[0]), self.factors
        for at in range(0, len(self.covariates), size):
            block = self.covariates[at : at + size]
            numeric = [j for j in block if j not in factors]
            numbers = iter(numbers_in(X, numeric, self.names, allow_missing=True).T)
            for j in block:
                if j in factors:
                    yield factors[j].codes(native_column(X, j), self.names[j], as_codes=True)
                else:
                    yield next(numbers)
