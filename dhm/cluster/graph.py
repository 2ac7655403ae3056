"""Values that live on Dask's workers, one for each partition.

Everything is a task, and nothing is scattered. So the scheduler can make again whatever a lost worker held.
"""

import pickle
import re
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import dask
from dask.delayed import Delayed, delayed

from dhm.errors import ModelError, warn
from dhm.runtime.executors import is_client, packed

# Results are combined this many at a time, in an order that does not depend on which is ready first.
FAN_IN = 8
# The shared posterior has to travel with the tasks that need it. Dask would advise scattering it.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1TB"}
_configuring = threading.Lock()  # Dask's configuration is one for all threads


def _call(message: bytes, *values: object) -> object:
    function, arguments = pickle.loads(message)
    return function(*values, *arguments)


def task(function: Callable[..., object], *arguments: object) -> Callable[..., Delayed]:
    """A maker of tasks `function(*results of other tasks, *arguments)`. The arguments are sent once for them all."""
    name = function.__name__.strip("_")
    message = delayed(packed((function, arguments)), name=f"arguments-{uuid4().hex}", traverse=False)
    call = delayed(_call, name="call", pure=False)
    return lambda *values: call(message, *values, dask_key_name=f"{name}-{uuid4().hex}")


def current_client() -> Any:
    """The client that Dask would compute on by default, if any."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if is_client(owner) else None


def relay(warnings: Iterable[Warning]) -> None:
    """Raise the workers' warnings here, one of each kind."""
    kinds: dict[str, dict[str, Warning]] = {}
    for warning in warnings:
        kinds.setdefault(re.sub(r"[\d,]+", "", str(warning))[:30], {})[str(warning)] = warning
    for first, *others in (kind.values() for kind in kinds.values()):
        if others:
            first.args = (f"{first} That is in one partition, and {len(others):,} more said much the same.",)
        warn(first)


def _itself(value: object) -> object:
    return value


def added(*values: Any) -> Any:
    """Their sum."""
    return sum(values[1:], values[0])


@dataclass(frozen=True, eq=False)
class Partitions:
    """Tasks, or their kept results, and who runs them. Without an executor, that is Dask's own choice."""

    values: list[Delayed]
    executor: Any

    def __len__(self) -> int:
        return len(self.values)

    def each(self, make: Callable[..., Delayed], *beside: "Partitions | Delayed") -> "Partitions":
        """A task on each value. It also gets its own of any other partitions, and the whole of any single task."""
        others = [other.values if isinstance(other, Partitions) else [other] * len(self) for other in beside]
        return replace(self, values=[make(*values) for values in zip(self.values, *others, strict=True)])

    def given(self, values: Iterable[object]) -> "Partitions":
        """Some small values from this process, one for each partition."""
        return replace(self, values=[task(_itself, value)() for value in values])

    def places(self) -> "Partitions":
        """Each one's number, from 0."""
        return self.given(range(len(self)))

    def one(self, value: Delayed) -> Delayed:
        """Another task, computed once and held by the same workers."""
        return replace(self, values=[value]).kept().values[0]

    def reduced(self, combine: Callable[..., object] = added) -> Delayed:
        """One task that combines them all on the workers."""
        values, make = self.values, task(combine)
        while len(values) > 1:
            values = [make(*values[start : start + FAN_IN]) for start in range(0, len(values), FAN_IN)]
        return values[0]

    def _open_client(self) -> Any:
        if self.executor.status in ("closing", "closed"):
            raise ModelError(
                "The Dask client is closed, and a fit to a Dask DataFrame lives on its workers. "
                "Save the fit before its client closes, and open it on a new one with dhm.load."
            )
        return self.executor

    def kept(self) -> "Partitions":
        """The same, computed once and held where they were computed."""
        if is_client(self.executor):
            return replace(self, values=list(self._open_client().persist(self.values)))
        return replace(self, values=list(dask.persist(*self.values, scheduler=self.executor)))

    def fetch(self, value: Any) -> Any:
        """Compute one task or frame, and bring its result here."""
        if not is_client(self.executor):
            return value.compute(scheduler=self.executor)
        with _configuring, dask.config.set(_QUIET):
            future = self._open_client().compute(value)
        return future.result()

    def total(self, make: Callable[..., Delayed], combine: Callable[..., object] = added) -> Any:
        """One round: a task on each value, with the results combined and brought here."""
        return self.fetch(self.each(make).reduced(combine))
