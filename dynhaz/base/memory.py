"""Refuse what cannot fit in memory, before any work is done."""

from dynhaz.support.memory import fits_in_memory


def check_curves_fit(n_rows: int, n_times: int, copies: int = 1) -> None:
    """Refuse ``copies`` tables of rows by times that memory cannot hold."""
    if not fits_in_memory(size := 8 * int(n_rows) * int(n_times) * copies):
        raise ValueError(
            f"{n_rows:,} curves at {n_times:,} times would need {size / 2**30:,.1f} GiB, which is "
            "more memory than there is. Pass fewer `times`, such as "
            "times=np.linspace(*model.follow_up_, 20), or predict for fewer rows at once."
        )
