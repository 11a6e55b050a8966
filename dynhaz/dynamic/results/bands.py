"""Bands about the coefficient paths."""

import numpy as np

from dynhaz.dynamic.results.paths import Paths
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_number


def credible_band(
    paths: Paths,
    to_user: Floats,
    level: float,
    simultaneous: bool,
    n_draws: int = 4000,
    random_state: Seed = 0,
) -> tuple[Floats, Floats]:
    """Return lower and upper limits for the terms that ``to_user`` makes of the state's."""
    check_number("level", level, 0, 1, strict=True)
    lower, middle, upper = paths.quantiles([(1 - level) / 2, 0.5, (1 + level) / 2], to_user)
    if simultaneous:
        check_number("n_draws", n_draws, 1, whole=True)
        errors = paths.draw(0, n_draws, as_generator(random_state)) @ to_user.T - middle
        reach = np.where(errors < 0, middle - lower, upper - middle)
        ratios = np.abs(errors) / np.where(reach > 0, reach, np.inf)
        factor = np.maximum(np.quantile(ratios.max(axis=1), level, axis=0), 1.0)
        lower, upper = middle + factor * (lower - middle), middle + factor * (upper - middle)
    # The estimate is at the likeliest Q, which a narrow band might otherwise leave out.
    estimate = paths.coef @ to_user.T
    return np.minimum(lower, estimate), np.maximum(upper, estimate)
