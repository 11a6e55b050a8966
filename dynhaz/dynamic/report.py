"""The summary table of a dynamic model."""

from typing import Any

import numpy as np

from dynhaz.dynamic.paths import Paths
from dynhaz.followup.usage import bin_facts
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.statespace.constancy import constancy_test
from dynhaz.statespace.smoother import Posterior
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats


def summarize(model: Any, paths: Paths) -> Summary:
    """Return each term's first, last and average coefficient, and how much it moves."""
    to_user, widths = paths.coordinates.to_user, paths.walk.widths
    coef = np.c_[model.intercept_, model.coef_]
    se = np.c_[model.intercept_se_, model.coef_se_]
    shares = widths / widths.sum()
    step = np.zeros(len(to_user))
    step[paths.varying] = standard_deviations(model.Q_) * np.sqrt(widths.mean())
    edges = paths.edges
    cov_of_mean = np.mean(
        [_error_of_sum(paths, each, shares) for each in paths.posteriors()], axis=0
    )
    return Summary(
        title=f"DynamicHazard: {type(paths.link).__name__} link, order {paths.order}, "
        f"{model.filter_!r}",
        index=["intercept", *model.term_names_],
        columns={
            "first": coef[0],
            "first_se": se[0],
            "last": coef[-1],
            "last_se": se[-1],
            "mean": shares @ coef,
            "mean_se": standard_deviations(to_user @ cov_of_mean @ to_user.T),
            "step_sd": step,
        },
        facts={
            **bin_facts(edges, int(model.n_events_.sum()), paths.n_left_out),
            "log-likelihood": model.log_likelihood_,
            "iterations": f"{model.n_iter_} ({'' if model.converged_ else 'not '}converged)",
        },
        note=(
            "Coefficients in the first bin, the last bin and on average over "
            f"{'the bins' if paths.automatic else 'time'}.\n"
            "step_sd is the size of the random step in one bin; 0 means "
            + ("a constant effect." if paths.order == 1 else "a straight line.")
        ),
    )


def _error_of_sum(paths: Paths, posterior: Posterior, weights: Floats) -> Floats:
    """Return the expected squared error of a weighted sum of the bins' coefficients."""
    p, m = paths.walk.n_coef, paths.walk.n_varying
    pick, offset = np.eye(p, paths.walk.n_states), weights @ (posterior.mean - paths.mean)[1:, :p]
    effect, cov = np.zeros_like(pick), np.outer(offset, offset)
    for t in reversed(range(len(weights))):
        effect = effect + weights[t] * pick
        cov += effect[:, :m] @ posterior.noise[t] @ effect[:, :m].T
        effect = effect @ posterior.gains[t]
    return cov + effect @ posterior.cov[0] @ effect.T


def constancy_table(model: Any, paths: Paths) -> Summary:
    """Return the test of a constant effect for each varying term."""
    names = ["intercept", *model.term_names_]
    terms = paths.terms[: paths.walk.n_varying]
    tests = [
        constancy_test(paths.evidence, paths.walk, paths.parameters, j) for j in range(len(terms))
    ]
    statistic, p_value = np.reshape(tests, (-1, 2)).T
    return Summary(
        title="Score tests of a constant effect",
        index=[names[term] for term in terms],
        columns={"statistic": statistic, "p_value": p_value},
        note="The statistic has a mean of 1 for a constant effect.",
    )
