"""The net benefit of acting on those whose predicted risk reaches a threshold."""

import numpy as np

from dynhaz.followup.lifetable import LifeTable
from dynhaz.metrics.influence.status import Status, from_each_slot
from dynhaz.support.arrays import Floats


def net_benefit(status: Status, risk: Floats, thresholds: Floats) -> Floats:
    """Return true positives less false ones at the threshold's odds, for each row of the data.

    The share of cases is Aalen-Johansen's among the positives, and so Kaplan-Meier's with one
    cause. Where their follow-up stops short of the time, censoring weights from all rows serve.
    """
    order = np.argsort(-risk)
    slot, ended, case = status.slot[order], status.ended[order], status.case[order]
    weight = status.weight[order] / status.weight.sum()
    weighted_cases = np.cumsum(weight * case * status.inverse_chance[order])
    n_positive = np.searchsorted(-risk[order], -thresholds, side="right")
    times, n_slots = np.append(status.censoring.times, np.inf), status.n_slots + 1
    true, positive = np.zeros((2, len(thresholds)))
    for count in np.unique(n_positive[n_positive > 0]):
        own, share = slot[:count], weight[:count]
        at_risk = from_each_slot(own, share, n_slots)
        events = np.bincount(own, share * ended[:count], n_slots)
        free = np.append(1.0, LifeTable(times, at_risk, events).survival())
        cases = LifeTable(times, at_risk, np.bincount(own, share * case[:count], n_slots))
        found = at_risk[0] * (free[:-1] @ cases.hazard())
        if at_risk[-1] == 0 and free[-1] > 0:
            found = min(weighted_cases[count - 1], at_risk[0])
        true[n_positive == count], positive[n_positive == count] = found, at_risk[0]
    return true - (positive - true) * thresholds / (1 - thresholds)
