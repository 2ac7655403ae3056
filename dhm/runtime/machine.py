"""What dhm takes of the machine: its threads, and a stated amount of memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dhm.errors import ModelError
from dhm.runtime.blas import serial_blas
from dhm.runtime.quota import cpu_quota

__all__ = ["in_parallel", "memory_limit", "require_memory", "serial_blas", "threads"]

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
    return max(1, int(_setting("DHM_THREADS", min(cores, cpu_quota() or cores))))


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` over threads, in order. The pool lives only for the call, so a later fork inherits no dead threads."""
    items = list(items)
    count = 1
    if len(items) > 1:
        # Some BLAS have a limit for each thread, so a worker does not inherit its caller's.
        count, function = min(threads(), len(items)), serial_blas()(function)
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
