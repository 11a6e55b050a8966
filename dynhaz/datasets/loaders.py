"""Read the bundled tables."""

from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from dynhaz.inputs.target import make_competing_target, make_target
from dynhaz.support.extras import require

_SURVIVAL_PACKAGE = (
    "Taken from the R package survival 3.5-3, by Terry Therneau; "
    "rows with missing values or no length are left out."
)
_PBC_COLUMNS = (
    "Time is in days, and the event is death; a transplant censors. Columns: age in years; edema "
    "(0, 0.5 or 1); and the logs of bilirubin (mg/dl), albumin (g/dl) and prothrombin time (s). "
)


def read_table(name: str) -> dict[str, Any]:
    """Return the columns of a bundled table."""
    with (files("dynhaz.datasets") / "data" / f"{name}.csv").open() as file:
        header = file.readline().strip().replace('"', "").split(",")
        return dict(zip(header, np.loadtxt(file, delimiter=",").T, strict=True))


def package(
    columns: dict[str, Any], y: Any, description: str, return_X_y: bool, as_frame: bool
) -> Any:
    """Return a data set in the form that scikit-learn's loaders use."""
    if as_frame:
        X = require("pandas", "as_frame=True").DataFrame(columns)
    else:
        X = np.column_stack(list(columns.values()))
    if return_X_y:
        return X, y
    return Bunch(data=X, target=y, feature_names=list(columns), DESCR=description)


def _load(name: str, description: str, return_X_y: bool, as_frame: bool) -> Any:
    table = read_table(name)
    subject, start, stop, event = (table.pop(key) for key in ("id", "start", "stop", "event"))
    y = (
        make_target(stop, event, start, subject.astype(int))
        if start.any()
        else make_target(stop, event)
    )
    return package(table, y, description + _SURVIVAL_PACKAGE, return_X_y, as_frame)


def load_pbc(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the Mayo Clinic trial in primary biliary cirrhosis: 416 patients, at entry.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(X, y)`` rather than a Bunch.
    as_frame : bool, default=False
        Return X as a pandas DataFrame, so that models know the columns' names.

    Returns
    -------
    Bunch
        With ``data``, ``target``, ``feature_names``, and units and credit in ``DESCR``.
    """
    description = "The Mayo Clinic trial in primary biliary cirrhosis, 1974 to 1984. "
    return _load("pbc", description + _PBC_COLUMNS, return_X_y, as_frame)


def load_pbc_visits(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the Mayo Clinic trial with laboratory values over time, as start-stop rows.

    There are 1,807 rows for the 312 randomised patients. Arguments and result are those of
    `load_pbc`.
    """
    description = (
        "The Mayo Clinic trial in primary biliary cirrhosis, with one row for each visit. "
    )
    return _load("pbc_visits", description + _PBC_COLUMNS, return_X_y, as_frame)


def load_veteran(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load the Veterans' Administration lung cancer trial: 137 patients.

    Arguments and result are those of `load_pbc`.
    """
    description = (
        "The Veterans' Administration lung cancer trial, published by Kalbfleisch and Prentice "
        "(1980). Time is in days, and the event is death. Columns: Karnofsky score (100 is well); "
        "age in years; trt (1 for the test treatment); squamous (1 for that cell type). "
    )
    return _load("veteran", description, return_X_y, as_frame)


def load_twins(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load prostate cancer and death in pairs of male twins: every fifth pair of the table.

    The target has competing causes. Arguments and result are those of `load_pbc`.
    """
    description = (
        "Data simulated to resemble the Nordic twin registries: every fifth pair of `prt` in the R "
        "package mets, by Klaus Holst and Thomas Scheike. Time is age in years, and the causes are "
        "death and cancer (of the prostate). Columns: monozygotic (1 for identical twins); pair."
    )
    table = read_table("twins")
    cause = np.array(["alive", "death", "cancer"])[table.pop("cause").astype(int)]
    y = make_competing_target(table.pop("stop"), cause, censored="alive")
    return package(table, y, description, return_X_y, as_frame)


def load_rotterdam(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load relapse and death after surgery for breast cancer: 2,982 women in Rotterdam.

    The target has competing causes. Arguments and result are those of `load_pbc`.
    """
    description = (
        "The Rotterdam tumour bank, 1978 to 1993, from the R package survival 3.5-3, by Terry "
        "Therneau. Time is in years, and the causes are relapse and death without one. The 43 "
        "deaths that came after follow-up for relapse had ended are censored at that end. Columns: "
        "hormon (1 for hormonal treatment, which was not randomised); age in years; size (1 up to "
        "20 mm, 2 up to 50, 3 above); grade (2 or 3); nodes (positive lymph nodes)."
    )
    table = read_table("rotterdam_relapse")
    cause = np.array(["well", "relapse", "death"])[table.pop("cause").astype(int)]
    y = make_competing_target(table.pop("stop") / 365.25, cause, censored="well")
    return package(table, y, description, return_X_y, as_frame)


def load_gbsg(*, return_X_y: bool = False, as_frame: bool = False) -> Any:
    """Load relapse or death after surgery for breast cancer: 686 women in a German trial.

    The columns are those of `load_rotterdam`, so it can validate a model that was fitted there.
    Arguments and result are those of `load_pbc`.
    """
    description = (
        "A trial of the German Breast Cancer Study Group, 1984 to 1989, from the R package "
        "survival 3.5-3, by Terry Therneau. All had positive lymph nodes. Time is in years, and "
        "the event is relapse or death. Columns: hormon (1 for hormonal treatment); age in years; "
        "size (1 up to 20 mm, 2 up to 50, 3 above); grade (2 for grades 1 and 2, or 3); nodes "
        "(positive lymph nodes)."
    )
    table = read_table("gbsg")
    y = make_target(table.pop("stop") / 365.25, table.pop("event"))
    return package(table, y, description, return_X_y, as_frame)
