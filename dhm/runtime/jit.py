"""The one numba decorator, and the names of the array types that kernels take."""

import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]  # of doubles
Index = NDArray[Any]  # of integers, or a mask
Numbers = float | Array  # one double, or an array of them that broadcasts
Function = TypeVar("Function", bound=Callable[..., Any])

# No more of fastmath than fused multiply-adds: NaN marks a missing value, and reordered sums slow the short loops here.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


_KERNEL_SOURCE = re.compile(rb"\n(@kernel|@inlined|from numba|import numba)")


def source_digest(package: Path) -> str:
    """A key over every kernel's source in a package. numba watches only a function's own file, not its helpers'."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(filter(_KERNEL_SOURCE.search, sources))).hexdigest()[:10]


_DIGEST = source_digest(Path(__file__).parents[1])


def kernel(function: Function) -> Function:
    """Compile on first use, as `@kernel`. The result is cached on disk wherever something is writable."""
    function.__qualname__ += "_" + _DIGEST
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A step of a kernel's inner loop. It may not allocate, so no references are counted when it is called."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def owned(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """A contiguous, writable array. A read-only or strided one would compile a second copy of a kernel."""
    array = np.ascontiguousarray(values, dtype=dtype)
    return array if array.flags.writeable else array.copy()


class _Announcer(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    said = False

    def on_start(self, happening: event.Event) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("dhm."):
            self.said = True
            print("dhm: compiling its numerical kernels. They are cached for later runs.", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
