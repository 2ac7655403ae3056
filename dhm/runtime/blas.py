"""Holding BLAS to one thread while dhm computes, and giving the user's settings back.

A BLAS with a pool of its own, as in NumPy's and SciPy's wheels, has one limit for the process. The first call to arrive
lowers it and the last to leave restores it. OpenMP and MKL have a limit for each thread, which that thread must set.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple


class _Limit(NamedTuple):
    """How to read and set one library's number of threads."""

    read: Callable[[], int]
    write: Callable[[int], object]
    per_thread: bool


def _limit_of(library: Any) -> _Limit:
    code = library.dynlib
    if hasattr(code, "MKL_Set_Num_Threads_Local"):
        swap = code.MKL_Set_Num_Threads_Local

        def read() -> int:
            swap(own := swap(1))  # 0 means that the thread follows the process, and must be restored as that
            return int(own)

        return _Limit(read, swap, True)
    openmp = "openmp" in (library.user_api, getattr(library, "threading_layer", None))
    # Microsoft's OpenMP has one limit for the process, and BLIS keeps a number of its own.
    per_thread = openmp and sys.platform != "win32" and library.internal_api != "blis"
    if per_thread and hasattr(code, "omp_set_num_threads"):
        return _Limit(code.omp_get_max_threads, code.omp_set_num_threads, True)
    # From threadpoolctl 3.8, the public method ignores every thread but the first that used it, the user's included.
    write = getattr(library, "_real_set_num_threads", library.set_num_threads)
    return _Limit(library.get_num_threads, write, per_thread)


@cache
def _limits() -> list[_Limit]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().lib_controllers
    # FlexiBLAS does not say whether it runs on OpenMP.
    apis = ("blas", "openmp") if any(library.internal_api == "flexiblas" for library in found) else ("blas",)
    return [_limit_of(library) for library in found if library.user_api in apis]


class _Hold:
    """How many calls are holding some limits at one, and the settings to restore when the last one leaves."""

    def __init__(self, per_thread: bool) -> None:
        self.per_thread, self.holders = per_thread, 0
        self.before: list[tuple[_Limit, int]] | None = None

    def note(self) -> None:
        if self.before is None:
            self.before = [(limit, limit.read()) for limit in _limits() if limit.per_thread == self.per_thread]

    def restore(self) -> None:
        if not self.holders:
            for limit, count in self.before or ():
                limit.write(count)
            self.before = None


class _Thread(threading.local):
    def __init__(self) -> None:
        self.hold = _Hold(per_thread=True)


_process, _thread, _lock = _Hold(per_thread=False), _Thread(), threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_lock=threading.RLock()))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    NumPy and SciPy each bring a pool whose idle threads spin, starving the other and our own. One thread also makes
    rounding, and so every draw, independent of the number of cores.
    """
    own = _thread.hold
    with _lock:
        if not own.holders:
            own.note()
            _process.note()
            for limit in _limits():
                if limit.read() != 1:
                    limit.write(1)
        own.holders += 1
        _process.holders += 1
    try:
        yield
    finally:
        with _lock:
            own.holders -= 1
            _process.holders -= 1
            _process.restore()
            # A generator may be closed by another thread. Its own then restores the limit, after its next call.
            if own is _thread.hold:
                own.restore()
