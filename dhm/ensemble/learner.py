"""Things that learn online, and keep all that they know in arrays of a fixed shape."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from dhm.runtime.jit import Array, Index


class Learner:
    """A new one has seen nothing. It learns in place, so an update first carries it over to a new one."""

    def arrays(self, prefix: str = "") -> Iterator[tuple[str, Array]]:
        """All of its state, and that of the learners in it, by name. A saved fit holds just these."""
        for name, value in vars(self).items():
            for key, part in value.items() if isinstance(value, dict) else [(name, value)]:
                if isinstance(part, np.ndarray):
                    yield prefix + key, part
                elif isinstance(part, Learner):
                    yield from part.arrays(f"{prefix}{key}.")

    def carrying(self, old: Self) -> Self:
        """Take over what another has learned. It may have had fewer series and groups."""
        for (_, ours), (_, theirs) in zip(self.arrays(), old.arrays(), strict=True):
            ours[: len(theirs)] = theirs
        return self

    def taking(self, old: Self, series: Index) -> Self:
        """Take over what another has learned of some of its series, and of all that they share."""
        for (_, ours), (_, theirs) in zip(self.arrays(), old.arrays(), strict=True):
            ours[:] = theirs if len(ours) == len(theirs) else theirs[series]
        return self
