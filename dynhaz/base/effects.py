"""The predicted effects of one level's clusters."""

from typing import Any

from sklearn.utils import Bunch

from dynhaz.inputs.labels import Labels, path_names
from dynhaz.support.arrays import Floats


def cluster_effects(
    name: str, paths: list[Labels], estimate: Floats, se: Floats, **more: Any
) -> Bunch:
    """Return an entry of ``random_effects_``. Inner clusters are labelled by their whole paths."""
    return Bunch(level=name, labels=path_names(paths), estimate=estimate, se=se, **more)
