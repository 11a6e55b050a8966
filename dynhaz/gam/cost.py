"""How long an additive fit will take, from its sizes."""

from dynhaz.exceptions import PerformanceWarning
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import TrainingData
from dynhaz.support.warning import warn

# Seconds for a multiply-add on one core of today, and how many a row in a bin is worth.
_SECONDS, _CELL = 6e-11, 700
# A usual fit takes this many steps, each with a pass over the rows and several factorisations.
_STEPS, _SOLVES, _SCREENING_STEPS = 12, 4, 20
# Many rows need fewer steps, and their short cuts leave the work of this many passes.
_PASSES_OF_MANY = 3
_LONG_SECONDS = 120


def warn_if_slow(data: TrainingData, layout: Layout, max_iter: int) -> None:
    """Warn of a fit that will take minutes. With a pool, count the screen's steps too."""
    steps, n, n_constant = min(_STEPS, max_iter), layout.n_dense, layout.n_constant
    steps += _SCREENING_STEPS if layout.n_pooled else 0
    passes = min(steps, _PASSES_OF_MANY) if data.are_many and not layout.n_pooled else steps
    a_row = n_constant * (n_constant / 2 + layout.moving.stop - layout.moving.start)
    a_row += layout.n_bins * (layout.n_moving**2 / 2 + _CELL)
    a_solve = n**3 / 3 + 1.5 * (layout.size - n) * n * layout.moving.stop
    seconds = (passes * data.n_rows * a_row + steps * _SOLVES * a_solve) * _SECONDS
    if seconds >= _LONG_SECONDS:
        advice = (
            "rows or columns"
            if layout.n_pooled
            else "columns or levels, or name columns in `linear` and `fixed`: one that is in both "
            "takes 1 coefficient instead of 15"
        )
        warn(
            f"This fit may take about {seconds / 60:,.0f} minutes of one core: it has "
            f"{layout.size:,} coefficients and {data.n_rows:,} rows. To shorten it, use fewer "
            f"{advice}. verbose=1 shows progress.",
            PerformanceWarning,
        )
