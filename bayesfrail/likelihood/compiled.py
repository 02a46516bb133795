"""How kernels are compiled, and where the compiled code is kept."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numba

from bayesfrail.runtime.compiling import as_kernel, cache_root

#: Changes with any source file of this room. Neither numba's cache nor PyTensor's notices that a
#: kernel *called by* the cached function was edited, so both are keyed on this.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:15]


def cache_folder() -> Path:
    """Where the code compiled from these sources is kept."""
    return cache_root() / DIGEST


def kernel[Function: Callable[..., object]](function: Function) -> Function:
    """Compile with numba on first use, and keep the result on disk.

    Fast math is turned off by name, or a kernel would inherit it from PyTensor's code that calls it,
    and the compensated sums would be optimised away.
    """
    compiled = numba.njit(function, nogil=True, fastmath=False, error_model="numpy")
    return cast(Function, as_kernel(compiled, cache_folder()))


def inlined[Function: Callable[..., object]](function: Function) -> Function:
    """A part of kernels that is written out wherever it is called: a loop with a call is never vectorised."""
    return cast(Function, numba.njit(function, fastmath=False, error_model="numpy", forceinline=True))
