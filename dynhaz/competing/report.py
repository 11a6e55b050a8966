"""Results of the clustered competing-risks model, in the user's units."""

from typing import Any

import numpy as np

from dynhaz.competing.fitting import Fit
from dynhaz.competing.likelihood import Parameters
from dynhaz.competing.members import Members
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

# In the root of the covariance, a larger standard error or a smaller pivot means trouble.
_LARGEST_ERROR, _SMALLEST_PIVOT = 3.0, 0.01


def _results(x: Floats, fields: dict[str, Any], n_columns: int) -> dict[str, Floats]:
    parameters = Parameters.unpack(x, fields["mask"])
    results: dict[str, Floats] = {}
    for name, working in {"risk": parameters.risk, "timing": parameters.timing}.items():
        coef = np.zeros((len(working), n_columns))
        coef[:, fields["usable"]] = per_unit = working[:, 1:] / fields["scale"]
        results |= {
            f"{name}_intercept": working[:, 0] - per_unit @ fields["center"],
            f"{name}_coef": coef,
        }
    covariance = parameters.root @ parameters.root.T
    deviation = np.maximum(standard_deviations(covariance), 1e-100)
    correlation = np.where(
        np.eye(len(covariance)), 1.0, covariance / np.outer(deviation, deviation)
    )
    return results | {
        "time_slope": parameters.slope.copy(),
        "covariance": covariance,
        "correlation": correlation,
    }


def fitted_attributes(fit: Fit, fields: dict[str, Any], n_columns: int) -> dict[str, Any]:
    """Return the results, and their standard errors by the delta method."""
    steps = 1e-6 * np.eye(len(fit.x))
    above, below = (
        [_results(fit.x + sign * step, fields, n_columns) for step in steps] for sign in (1, -1)
    )
    attributes: dict[str, Any] = {
        "log_likelihood_": fit.log_likelihood,
        "n_iter_": fit.n_iter,
        "converged_": fit.converged,
    }
    for name, value in _results(fit.x, fields, n_columns).items():
        slopes = (
            np.array(
                [(up[name] - down[name]).ravel() for up, down in zip(above, below, strict=True)]
            )
            / 2e-6
        )
        variance = np.maximum((fit.cov @ slopes * slopes).sum(axis=0), 0.0)
        attributes |= {f"{name}_": value, f"{name}_se_": np.sqrt(variance).reshape(value.shape)}
    return attributes


def warn_if_not_identified(fit: Fit, mask: Bools, members: Members) -> None:
    """Warn if the data say little about the latent covariance, or put it on its boundary."""
    if not mask.any():
        return
    weights = np.add.reduceat(members.weight, members.begins[:-1])
    if np.diff(members.begins).max() < 2 and weights.max() <= 1:
        cause = "every cluster has a single member"
    elif standard_deviations(fit.cov)[-mask.sum() :].max() > _LARGEST_ERROR:
        cause = "the likelihood is nearly flat in it"
    elif np.abs(Parameters.unpack(fit.x, mask).root.diagonal()).min() < _SMALLEST_PIVOT:
        cause = "its estimate is singular, with a variance of 0 or perfectly related effects"
    else:
        return
    warn(
        f"The covariance of the latent effects is not identified: {cause}. Do not rely on its "
        "standard errors, or choose a simpler `covariance`."
    )


def summarize(model: Any, mask: Bools) -> Summary:
    """Return one row for each parameter."""
    rows: dict[str, tuple[float, float]] = {}

    def add(label: str, name: str, index: Any) -> None:
        rows[label] = getattr(model, f"{name}_")[index], getattr(model, f"{name}_se_")[index]

    causes = model.causes_.tolist()
    for k, cause in enumerate(causes):
        for part in ("risk", "timing"):
            add(f"{part} {cause}: intercept", f"{part}_intercept", k)
            for j, name in enumerate(model.coef_names_):
                add(f"{part} {cause}: {name}", f"{part}_coef", (k, j))
        add(f"timing {cause}: time slope", "time_slope", k)
    effects = [f"{part} {cause}" for part in ("risk", "timing") for cause in causes]
    for i in np.flatnonzero(mask.diagonal()):
        add(f"var({effects[i]})", "covariance", (i, i))
    for i, j in np.argwhere(np.tril(mask, -1)):
        add(f"corr({effects[j]}, {effects[i]})", "correlation", (i, j))
    estimate, se = np.array(list(rows.values())).T
    return Summary(
        title="ClusteredCompetingRisks",
        index=list(rows),
        columns={"estimate": estimate, "se": se},
        facts={
            "horizon": model.horizon_,
            "log-likelihood": model.log_likelihood_,
            "integration": "Laplace"
            if max(model.n_nodes_) == 1
            else f"quadrature, {model.n_nodes_} nodes",
        },
    )
