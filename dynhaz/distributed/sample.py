"""A sample of a frame that fits in memory, and has all rows of its subjects."""

from functools import partial
from typing import Any

from dynhaz.distributed.partitions import Roles, features
from dynhaz.distributed.reductions import gather
from dynhaz.inputs.target import make_target
from dynhaz.support.extras import require

_ROWS = 100_000


def sample_subjects(frame: Any, roles: Roles, n_rows: int) -> tuple[Any, Any, Any] | None:
    """Return X, y and the weights, unless the sample has no time at risk."""
    every = 1 + n_rows // _ROWS
    parts = gather(partial(_some_subjects, roles, every), frame.to_delayed())
    if not parts:
        return None
    rows = require("pandas", "fit_dask").concat(parts, ignore_index=True)
    start, subject, weight = (
        None if name is None else rows[name] for name in (roles.start, roles.subject, roles.weight)
    )
    y = make_target(rows[roles.time], rows[roles.event], start, subject)
    return features(rows, roles), y, weight


def _some_subjects(roles: Roles, every: int, part: Any) -> Any:
    if roles.subject is None:
        part = part.iloc[::every]
    else:
        # A hash picks the same subjects in every partition.
        hashes = require("pandas", "fit_dask").util.hash_pandas_object(
            part[roles.subject], index=False
        )
        part = part[hashes.to_numpy() % every == 0]
    if roles.weight is not None:
        part = part[part[roles.weight].to_numpy() > 0]
    if roles.start is not None:
        part = part[part[roles.time].to_numpy() > part[roles.start].to_numpy()]
    return part if len(part) else None
