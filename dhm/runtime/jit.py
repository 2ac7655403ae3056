"""The one numba decorator, and the names of the array types that kernels take."""

import gc
import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba.core import config, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.extending import models, register_model
from numpy.typing import ArrayLike, DTypeLike, NDArray

from dhm.runtime.kernel_cache import cache_for

Array = NDArray[Any]  # of doubles
Index = NDArray[Any]  # of integers, or a mask
Numbers = float | Array  # one double, or an array of them that broadcasts
Function = TypeVar("Function", bound=Callable[..., Any])

# No more of fastmath than fused multiply-adds: NaN marks a missing value, and reordered sums slow the short loops here.
_OPTIONS: dict[str, Any] = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS["no_cfunc_wrapper"] = True


_KERNEL_SOURCE = re.compile(rb"\n(@kernel|@inlined|from numba|import numba)")
_IMPORT = re.compile(rb"\nfrom (dhm[\w.]*) import")
_ROOT = Path(__file__).parents[2]


@cache
def _source(root: Path, module: str) -> bytes:
    """Empty unless it has kernels or their parts, or is a package that may pass them on."""
    path = root.joinpath(*module.split("."))
    try:
        source = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
    except OSError:
        return b""
    return source if path.is_dir() or _KERNEL_SOURCE.search(source) else b""


@cache
def source_digest(root: Path, module: str) -> str:
    """A key over a module's kernels and all that they can call. numba watches only a function's own file."""
    modules = [module]
    for name in modules:
        modules += sorted({found.decode() for found in _IMPORT.findall(_source(root, name))} - set(modules))
    return hashlib.sha256(b"".join(_source(root, name) for name in modules)).hexdigest()[:10]


class _Record(types.NamedTuple):
    """A named tuple with many fields, passed whole. Taking one apart at each call would be most of what is compiled."""

    LEAST_FIELDS = 8

    def __init__(self, fields: tuple[types.Type, ...], cls: type) -> None:
        super().__init__(fields, cls)
        self.name = f"dhm.{self.name}"


@register_model(_Record)
class _RecordModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


@cache  # numba refers to an argument's type only weakly
def _record(kind: types.NamedTuple) -> _Record:
    return _Record(kind.types, kind.instance_class)


class _Compiled(CPUDispatcher):
    """What `numba.njit` makes, but deaf to NUMBA_DISABLE_JIT.

    Kernels are built of vector instructions that have no Python form. So that switch is left to the user's own code.
    """

    _cache: Any

    def typeof_pyval(self, value: Any) -> Any:
        kind = super().typeof_pyval(value)
        if type(kind) is types.NamedTuple and len(kind) >= _Record.LEAST_FIELDS:
            kind = _record(kind)
        return kind

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            config.reload_config()
            # numba compiles its own versions of NumPy's functions on demand, and reads the switch for each.
            disabled, vars(config)["DISABLE_JIT"] = vars(config)["DISABLE_JIT"], False
            collecting = gc.isenabled()
            gc.disable()  # a tenth of the time would go on searching the compiler's objects for cycles
            try:
                return super().compile(sig)
            finally:
                vars(config)["DISABLE_JIT"] = disabled
                if collecting:
                    gc.enable()


def kernel(function: Function) -> Function:
    """Compile on first use, as `@kernel`. The result is cached on disk wherever something is writable."""
    function.__qualname__ += "_" + source_digest(_ROOT, function.__module__)
    compiled = _Compiled(function, locals={}, targetoptions=dict(_OPTIONS))
    compiled._cache = cache_for(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """A step of a kernel's inner loop. It may not allocate, so no references are counted when it is called."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, _Compiled(function, locals={}, targetoptions=options | _OPTIONS))


def owned(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """A contiguous, writable array. A read-only or strided one would compile a second copy of a kernel."""
    array = np.ascontiguousarray(values, dtype=dtype)
    return array if array.flags.writeable else array.copy()
