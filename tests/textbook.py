"""The formulas in plain numpy, written for clarity and with no code from dynhaz."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit


def moments(link, eta, exposure):
    """Return the mean, its slope and the variance."""
    if link == "exponential":
        return (np.exp(eta) * exposure,) * 3
    mean = expit(eta) if link == "logit" else -np.expm1(-np.exp(eta))
    slope = mean * (1 - mean) if link == "logit" else np.exp(eta - np.exp(eta))
    return mean, slope, mean * (1 - mean)


def log_likelihood(link, eta, outcome, exposure):
    mean = moments(link, eta, exposure)[0]
    if link == "exponential":
        return outcome * eta - mean
    return outcome * np.log(mean) + (1 - outcome) * np.log1p(-mean)


def risk_set(y, low, high, link):
    """Return the rows, outcomes and exposures of one bin."""
    stop, event = y["stop"], y["event"]
    start = y["start"] if "start" in y.dtype.names else np.zeros(len(y))
    subject = y["subject"] if "subject" in y.dtype.names else np.arange(len(y))
    in_bin = event & (low < stop) & (stop <= high)
    if link == "exponential":
        overlap = np.minimum(stop, high) - np.maximum(start, low)
        rows = np.flatnonzero(overlap > 0)
        return rows, in_bin[rows].astype(float), overlap[rows]
    rows, outcomes = [], []
    for i in np.flatnonzero((start <= low) & (low < stop)):
        own = subject == subject[i]
        if in_bin[own].any() or stop[own].max() >= high:
            rows.append(i)
            outcomes.append(in_bin[own].any())
    return np.array(rows, dtype=int), np.array(outcomes, dtype=float), np.ones(len(rows))


def fisher_sums(link, design, coef, outcome, exposure, weight=1.0, ridge=0.0):
    eta = design @ coef
    mean, slope, variance = moments(link, eta, exposure)
    ratio = weight * slope / (variance + ridge)
    value = np.sum(weight * log_likelihood(link, eta, outcome, exposure))
    return design.T @ (ratio * (outcome - mean)), (design.T * ratio * slope) @ design, value


def unscented_update(link, design, outcome, exposure, mean, cov, alpha, beta, kappa, clip=np.inf):
    """Return the corrected mean and covariance, inverting the outcomes' full covariance."""
    n = len(mean)
    lam = alpha**2 * (n + kappa) - n
    offsets = np.sqrt(n + lam) * np.linalg.cholesky(cov)
    spread = np.column_stack([np.zeros(n), offsets, -offsets])
    for_mean = np.r_[lam, np.full(2 * n, 0.5)] / (n + lam)
    for_cov = for_mean + np.r_[1 - alpha**2 + beta, np.zeros(2 * n)]
    eta = np.clip(design @ (mean[:, None] + spread)[: design.shape[1]], -clip, clip)
    Y, _, variance = moments(link, eta, exposure[:, None])
    centred = Y - (Y @ for_mean)[:, None]
    P_yy = centred * for_cov @ centred.T + np.diag(variance @ for_cov)
    P_xy = spread * for_cov @ centred.T
    gain = np.linalg.solve(P_yy, P_xy.T).T
    return mean + gain @ (outcome - Y @ for_mean), cov - gain @ P_xy.T


def transition(n_coef, n_varying, order, ratio=1.0):
    if order == 1:
        return np.eye(n_coef)
    m, fixed = np.eye(n_varying), n_coef - n_varying
    gap = np.zeros((n_varying, fixed))
    return np.block(
        [[(1 + ratio) * m, gap, -ratio * m], [gap.T, np.eye(fixed), gap.T], [m, gap, 0 * m]]
    )


def walk(n_coef, n_varying, order, widths, unit=None):
    """Return each bin's transition, and the multiple of Q that its noise has.

    For order 2 the level moves by slope x gap between bins' middles. The slope's step has the
    variance Q / unit² for each unit of time between the middles of two gaps.
    """
    unit = unit or np.mean(widths)
    middles = np.cumsum(widths) - np.divide(widths, 2)
    places = np.r_[middles[0] - widths[0] - unit, middles[0] - widths[0], middles]
    gaps, halfway = np.diff(places), (places[1:] + places[:-1]) / 2
    Fs = [transition(n_coef, n_varying, order, ratio) for ratio in gaps[1:] / gaps[:-1]]
    return Fs, widths if order == 1 else gaps[1:] ** 2 * np.diff(halfway) / unit**2


def joint_prior(Fs, steps, a0, Q0, Q):
    """Return the mean and covariance of all states, stacked, from the prior's time on."""
    n, T = len(a0), len(steps)
    effects = np.eye(n * (T + 1))
    for t, F in enumerate(Fs, start=1):
        effects[t * n : (t + 1) * n] += F @ effects[(t - 1) * n : t * n]
    noise = block_diag(Q, np.zeros((n - len(Q),) * 2))
    return effects[:, :n] @ a0, effects @ block_diag(Q0, *[d * noise for d in steps]) @ effects.T


def rts(Fs, steps, a0, Q0, Q, correct):
    """Filter with ``correct(t, mean, cov)``, then return smoothed means, covariances and gains."""
    noise = block_diag(Q, np.zeros((len(a0) - len(Q),) * 2))
    means, covs, predicted = [a0], [Q0], []
    for t, (F, d) in enumerate(zip(Fs, steps, strict=True)):
        predicted.append((F @ means[-1], F @ covs[-1] @ F.T + d * noise))
        mean, cov = correct(t, *predicted[-1])
        means.append(mean)
        covs.append(cov)
    gains = [None] * len(steps)
    for t in reversed(range(len(steps))):
        gains[t] = B = covs[t] @ Fs[t].T @ np.linalg.inv(predicted[t][1])
        means[t] = means[t] + B @ (means[t + 1] - predicted[t][0])
        covs[t] = covs[t] + B @ (covs[t + 1] - predicted[t][1]) @ B.T
    return np.array(means), np.array(covs), gains


def expand(y, strata):
    """Return Cox's Poisson table: rows, slots, outcomes, and each slot's stratum and time."""
    start = y["start"] if "start" in y.dtype.names else np.zeros(len(y))
    times = np.unique(np.column_stack([strata, y["stop"]])[y["event"]], axis=0)
    at_risk = (
        (strata[:, None] == times[:, 0])
        & (start[:, None] < times[:, 1])
        & (times[:, 1] <= y["stop"][:, None])
    )
    rows, slots = np.nonzero(at_risk)
    return rows, slots, 1.0 * (y["event"][rows] & (y["stop"][rows] == times[slots, 1])), times
