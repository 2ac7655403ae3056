"""Independent tasks on a `concurrent.futures.Executor` or a Dask client, with the results in order."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from dhm.errors import ModelError, held_warnings, warn

if TYPE_CHECKING:
    from distributed import Client

Task = TypeVar("Task")
Result = TypeVar("Result")
Workers: TypeAlias = "Executor | Client | None"

# From protocol 5 on, an array may be rebuilt as a read-only view of the message, for which kernels compile again.
PROTOCOL = 4


def read_executor(executor: Workers) -> Workers:
    """The argument, if it is None or can take tasks."""
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise ModelError(f"executor is {executor!r}. Give a concurrent.futures.Executor, or a Dask Client.")
    return executor


def is_client(executor: object) -> bool:
    """Whether it is a Dask client. Asking does not import Dask."""
    return hasattr(executor, "get_executor") and hasattr(executor, "gather")


def is_partitioned(data: object) -> bool:
    """Whether it is one of Dask's collections. Asking does not import Dask."""
    return hasattr(type(data), "__dask_graph__")


def packed(value: object) -> bytes:
    """A pickle. With cloudpickle, which Dask brings, it may hold classes that were defined in a notebook."""
    try:
        from cloudpickle import dumps
    except ImportError:
        return pickle.dumps(value, PROTOCOL)
    return bytes(dumps(value, PROTOCOL))


def _noting_warnings(function: Callable[[Task], Result], task: Task) -> tuple[Result, list[Warning]]:
    with held_warnings() as messages:
        return function(task), messages


def _run_packed(call: bytes) -> bytes:
    return packed(pickle.loads(call)())


def mapped(executor: Any, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map` on an executor. The tasks' warnings are raised here, and an error cancels those that have not begun.

    A task for another process is pickled at once. So it can be run again after a worker is lost, from the random state
    that it began with, and Dask neither hashes it nor looks inside it for tasks of its own.
    """
    near, client = isinstance(executor, ThreadPoolExecutor), is_client(executor)
    submit = partial(executor.submit, pure=False) if client else executor.submit
    waiting: deque[Any] = deque()
    try:
        for task in tasks:
            call = partial(_noting_warnings, function, task)
            waiting.append(submit(call) if near else submit(_run_packed, packed(call)))
        while waiting:
            found = waiting[0].result()
            waiting.popleft()
            result, messages = found if near else pickle.loads(found)
            for message in messages:
                warn(message)
            yield result
    finally:
        for future in waiting:
            future.cancel()
