"""The Aalen-Johansen estimate of one cause's cumulative incidence."""

from dataclasses import replace

import numpy as np

from dynhaz.followup.lifetable import LifeTable, life_table
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats


def cause_incidence(data: Followup, table: LifeTable, of_cause: Bools) -> tuple[Floats, Floats]:
    """Return the incidence and its Greenwood-type error at the times of ``table``.

    ``table`` counts the events of all causes in ``data``, and ``of_cause`` marks some of those.
    """
    alive = np.append(1.0, table.survival()[:-1])
    per_row = 1 / np.where(table.at_risk > 0, table.at_risk, np.inf)
    shocks = np.diff(table.greenwood(), prepend=0.0)
    hazard = life_table(replace(data, event=of_cause), table.times).hazard()
    incidence, cross = np.cumsum(alive * hazard), alive * hazard * per_row
    # The delta method's sum over earlier times, expanded in powers of the last incidence.
    constant = incidence**2 * shocks + 2 * incidence * cross + alive * (1 - hazard) * cross
    variance = (
        incidence**2 * np.cumsum(shocks)
        - 2 * incidence * np.cumsum(incidence * shocks + cross)
        + np.cumsum(constant)
    )
    return incidence, np.sqrt(np.maximum(variance, 0.0))
