"""How kernels are compiled, and where the compiled code is kept."""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numba

#: Changes with any source file of this room. Neither numba's cache nor PyTensor's notices that a
#: kernel *called by* the cached function was edited, so both are keyed on this.
DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:15]


def cache_folder() -> Path:
    """The user's folder for compiled kernels: the package's own may be read-only."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen, "bayesfrail", DIGEST)
    usual = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return Path(
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or usual, "bayesfrail", DIGEST
    )


def kernel[Function: Callable[..., object]](function: Function) -> Function:
    """Compile with numba on first use, and keep the result on disk.

    Fast math is turned off by name, or a kernel would inherit it from PyTensor's code that calls it,
    and the compensated sums would be optimised away.
    """
    compiled = numba.njit(function, nogil=True, fastmath=False, error_model="numpy")
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        compiled.enable_caching()
    except RuntimeError:
        # No folder can be written to: every process compiles for itself.
        pass
    finally:
        numba.config.CACHE_DIR = before
    return cast(Function, compiled)


def inlined[Function: Callable[..., object]](function: Function) -> Function:
    """A part of kernels that is written out wherever it is called: a loop with a call is never vectorised."""
    return cast(Function, numba.njit(function, fastmath=False, error_model="numpy", forceinline=True))
