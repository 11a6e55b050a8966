"""What a summary says of the random effects."""

from typing import TYPE_CHECKING

import numpy as np

from dynhaz.multilevel.subjects import SUBJECT
from dynhaz.support.arrays import Floats

if TYPE_CHECKING:
    from dynhaz.multilevel.model import MultilevelModel


def level_facts(model: "MultilevelModel") -> dict[str, str]:
    """Return each level's variance, and the variances and correlations of its slopes."""
    facts, fields = {}, model._fields
    for depth, (name, slopes) in enumerate(zip(fields["levels"], fields["slopes"], strict=True)):
        cov, se = model.covariances_[depth], model.covariances_se_[depth]
        count = (
            f"{fields['n_subjects']:,} subjects"
            if name == SUBJECT
            else f"{len(model.random_effects_[depth].labels):,} clusters"
        )
        facts[f"level {name}"] = (
            f"{count}, {_variance(model.variances_[depth], model.variances_se_[depth])}, "
            f"{model.variance_shares_[depth]:.1%} of all"
            + " for an average row"
            * bool(len(slopes))
        )
        if not len(slopes):
            continue
        # A correlation with the intercept depends on where that is taken, so say where.
        facts[f"intercept by {name}"] = f"variance {cov[0, 0]:.4g} at X = 0"
        effects = ["the intercept", *(fields["names"][j] for j in slopes)]
        for i in range(1, len(effects)):
            parts = [_variance(cov[i, i], se[i, i])]
            parts += [
                f"correlation {_correlation(cov, i, j)} with {effects[j]}"
                for j in range(i)
                if cov[i, i] > 0 and cov[j, j] > 0
            ]
            facts[f"slope of {effects[i]} by {name}"] = ", ".join(parts)
    if facts and fields["static_log_likelihood"] is not None:
        test = model.variance_test()
        facts["likelihood ratio of all variances"] = f"{test.statistic:.4g}, p = {test.p_value:.3g}"
    return facts


def _variance(value: float, se: float) -> str:
    return f"variance {value:.4g} ({f'se {se:.3g}' if value else 'at its limit'})"


def _correlation(cov: Floats, i: int, j: int) -> str:
    value = cov[i, j] / np.sqrt(cov[i, i] * cov[j, j])
    return f"{value:.3f}" + " (at its limit)" * bool(abs(value) > 0.9995)
