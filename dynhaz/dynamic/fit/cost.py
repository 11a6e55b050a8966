"""What a dynamic fit will cost, from its sizes: refuse what cannot fit, and warn of a wait."""

import math

from dynhaz.exceptions import PerformanceWarning
from dynhaz.followup.binning import MAX_BINS
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.memory import fits_in_memory, room_in_memory
from dynhaz.support.warning import warn

_MAX_STATE_BYTES = 4 * 2**30
_BYTES_PER_ENTRY = 8 * 16  # a fit holds up to 16 matrices for each bin
# Advice leaves some memory spare, since a second try will not find quite the same amount free.
_SHARE_ADVISED = 0.85
# Beside its columns, a packed row holds its times, weight and event, and is sorted.
_EXTRA_COLUMNS = 8

# Seconds for a multiply-add on one core of today, in the sums over rows and in the smoother.
_ROW_SECONDS, _STATE_SECONDS = 6e-11, 6e-10
# What a usual fit takes: passes over the rows, and runs of the smoother.
_PASSES, _UNSCENTED_PASSES = 6, 10
_RUNS = {"fixed": 5, "diagonal": 20, "full": 1800}
_LONG_SECONDS = 120


def check_size(n_bins: int, n_states: int) -> None:
    """Refuse a model whose states memory cannot hold."""
    size = _state_bytes(n_bins, n_states)
    need = f"{n_bins:,} bins with {n_states:,} states would need {size / 2**30:,.1f} GiB"
    if n_bins > MAX_BINS:
        raise ValueError(f"{need}, and the limit is {MAX_BINS:,} bins. Use fewer.")
    if size <= _MAX_STATE_BYTES and fits_in_memory(size):
        return
    room = min(_MAX_STATE_BYTES, int(room_in_memory(2 * _MAX_STATE_BYTES) * _SHARE_ADVISED))
    most_states = math.isqrt(room // (_BYTES_PER_ENTRY * n_bins)) - 1
    most_bins = room // _state_bytes(1, n_states)
    cause = "which is more memory than there is"
    if room == _MAX_STATE_BYTES:
        cause = f"and the limit is {_MAX_STATE_BYTES // 2**30}"
    raise ValueError(
        f"{need}, {cause}. The intercept and each column are a state, or two with order=2 or a "
        f"half_life. Use at most {most_states:,} states"
        + (f", or at most bins={most_bins}." if most_bins > 1 else ".")
    )


def check_rows_fit(n_rows: int, n_columns: int) -> None:
    """Refuse rows whose packed copy memory cannot hold."""
    if not fits_in_memory(size := 8 * n_rows * (n_columns + _EXTRA_COLUMNS)):
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} columns would need another {size / 2**30:,.1f} GiB, "
            "which is more memory than there is. Use fewer, or dynhaz.distributed.fit_dask."
        )


def _state_bytes(n_bins: int, n_states: int) -> int:
    return _BYTES_PER_ENTRY * n_bins * (n_states + 1) ** 2


def warn_if_slow(
    walk: RandomWalk, n_at_risk: int, Q_structure: str, n_passes: int | None, *, unscented: bool
) -> None:
    """Warn of a fit that will take minutes. ``n_at_risk`` is the total over bins.

    ``n_passes`` is given for plain EM, which seldom stops before its limit.
    """
    n_bins, n, m = len(walk.widths), walk.n_states, walk.n_varying
    size, passes = (2 * n + 1, _UNSCENTED_PASSES) if unscented else (walk.n_coef, _PASSES)
    runs = _RUNS[Q_structure] if n_passes is None else n_passes + _RUNS["fixed"]
    # The constants stand for the link, and for the passes over a matrix between its products.
    in_rows = (n_passes or passes) * n_at_risk * (size**2 / 2 + 100) * _ROW_SECONDS
    in_states = runs * n_bins * n**2 * (m + n / 4 + 80) * _STATE_SECONDS
    if in_rows + in_states < _LONG_SECONDS:
        return
    options = ["fewer columns", "fewer bins"]
    if in_states > in_rows and m > 1:
        options.append("`fixed` for columns whose effects need not move")
    if in_states > in_rows and Q_structure == "full" and n_passes is None:
        options.insert(0, "Q_structure='diagonal'")
    if in_rows > in_states and unscented:
        options.insert(0, "filter='ekf'")
    if n_passes is not None and n_passes > passes:
        options.insert(0, "accelerate=True")
    warn(
        f"This fit may take about {(in_rows + in_states) / 60:,.0f} minutes of one core: it has "
        f"{n:,} states in {n_bins:,} bins, with {n_at_risk // n_bins:,} rows in an average one. To "
        f"shorten it, use {', '.join(options[:-1])}, or {options[-1]}. verbose=1 shows progress.",
        PerformanceWarning,
    )
