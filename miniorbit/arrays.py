"""Names for numpy's array types, and a fast view of an array for Python loops.

This module is at the top of the package because several layers share it.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def plain(array: Floats) -> Sequence[float]:
    """Return a flat view of the array whose items are Python floats, not numpy scalars.

    The view is quick to read item by item and, unlike a list, quick to make.
    """
    return cast(Sequence[float], array.ravel().data)
