"""Names for the array types that annotations use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# numpy's stubs lose the element type in ordinary arithmetic, so this name only documents it.
Floats = NDArray[Any]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
