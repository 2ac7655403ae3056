"""What dhm takes of the machine: its threads, and a stated amount of memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from dhm.errors import ModelError

Item = TypeVar("Item")
Result = TypeVar("Result")

DEFAULT_GIGABYTES = 8.0


def _setting(name: str, default: float) -> float:
    text = os.environ.get(name, "")
    try:
        value = float(text) if text else default
    except ValueError:
        value = 0.0
    if not value > 0:
        raise ModelError(f"The environment variable {name} is {text!r}. Set it to a positive number.")
    return value


def memory_limit() -> float:
    """The most that one computation may allocate, in bytes."""
    return _setting("DHM_MEMORY_GB", DEFAULT_GIGABYTES) * 1e9


def require_memory(size: float, cause: str, remedy: str, error: type[ValueError] = ModelError) -> None:
    """Refuse a computation of `size` bytes before it starts, if that is over the limit."""
    if size > memory_limit():
        raise error(
            f"{cause} would need about {size / 1e9:,.1f} GB, over the limit of {memory_limit() / 1e9:g} GB. "
            f"{remedy} To raise the limit, set the environment variable DHM_MEMORY_GB."
        )


_worker = threading.local()


def threads() -> int:
    """How many threads this call may use: one inside a worker, so that pools never nest."""
    if getattr(_worker, "busy", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(_setting("DHM_THREADS", cores)))


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` over threads, in order. The pool lives only for the call, so a later fork inherits no dead threads."""
    items = list(items)
    count = min(threads(), len(items)) if len(items) > 1 else 1
    if count == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(count, initializer=lambda: setattr(_worker, "busy", True))
    try:
        # Only a few tasks run ahead of the reader, so that large results do not pile up.
        running = deque(pool.submit(function, item) for item in items[: count + 1])
        for item in items[count + 1 :]:
            yield running.popleft().result()
            running.append(pool.submit(function, item))
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Blas:
    """How many calls are holding BLAS to one thread, and the settings to restore when the last one leaves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.before: list[int] = []


_blas = _Blas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_blas, "lock", threading.Lock()))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    NumPy and SciPy each bring a pool whose idle threads spin, starving the other and our own. One thread also makes
    rounding, and so every draw, independent of the number of cores.
    """
    with _blas.lock:
        if _blas.holders == 0:
            _blas.before = [library.get_num_threads() for library in _blas_libraries()]
            for library in _blas_libraries():
                library.set_num_threads(1)
        _blas.holders += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.holders -= 1
            if _blas.holders == 0:
                for library, count in zip(_blas_libraries(), _blas.before, strict=True):
                    library.set_num_threads(count)
