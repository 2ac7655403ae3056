"""Saving a partitioned fit. Each worker writes its own parts, and the driver then writes the manifest."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed

from dhm.cluster.graph import task
from dhm.storage.format.description import describe_model
from dhm.storage.format.disk import Location
from dhm.storage.format.folders import next_edition
from dhm.storage.format.schemas import write_schema

if TYPE_CHECKING:
    from dhm.cluster.fit import PartitionedFit


def save_parts(
    fit: PartitionedFit, path: Location, document: dict[str, Any], write: Callable[..., list[int]], *beside: Delayed
) -> None:
    """`write(part, its name, *beside)` runs on the workers. The manifest has the document, and what all parts share."""
    history = fit._history
    shared = {
        "model": describe_model(fit.model),
        "schema": write_schema(history.schema),
        "history": {"first": history.first, "last": history.last},
    }
    with next_edition(path, fit._origin) as edition:
        names = history.parts.given([edition.part(place) for place in range(len(history.parts))])
        sizes = history.parts.fetch(history.parts.each(task(write), names, *beside).reduced())
        edition.publish(shared | document, sizes)
