"""Names for the kinds of array that pass between rooms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.signedinteger[Any]]
type Flags = NDArray[np.bool_]
#: Positions as kernels take them: unsigned, so that numba need not allow for counting from the end.
type Places = NDArray[np.uint32]
