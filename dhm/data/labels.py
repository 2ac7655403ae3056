"""Codes for the labels of groups and categories. A code never changes, and new labels get the next ones."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.data.frames import Field
from dhm.runtime.jit import Index

_NONE = pd.Index([], dtype=object)


class Labels:
    """The distinct values seen so far. Each batch's new ones are added in sorted order, so row order never matters."""

    def __init__(self, index: pd.Index = _NONE) -> None:
        self.index = index

    def __len__(self) -> int:
        return len(self.index)

    def encode(self, values: ArrayLike) -> tuple[Index, "Labels"]:
        """Each value's code, or -1 if it is missing; and the labels with any new ones added."""
        positions, distinct = pd.factorize(values)
        if isinstance(distinct, pd.CategoricalIndex):
            distinct = distinct.categories[distinct.codes]
        codes, labels = self.index.get_indexer(distinct) if len(self) else np.full(len(distinct), -1), self
        if (unknown := np.flatnonzero(codes < 0)).size:
            new = pd.Index(distinct[unknown])
            try:
                order = new.argsort()
            except TypeError:
                order = new.astype(str).argsort()
            codes[unknown[order]] = len(self) + np.arange(unknown.size)
            labels = Labels(self.index.append(new[order]) if len(self) else new[order])
        return np.append(codes, -1).astype(np.int32)[positions], labels

    def read(self, field: Field) -> tuple[Index, "Labels"]:
        """The codes of a column of group labels."""
        codes, labels = self.encode(field.values)
        if codes.min(initial=0) < 0:
            raise field.fault(codes < 0, "but every row needs a label. Fill it in, or drop the row.")
        if 0 < len(self) < len(labels):
            kinds = [{isinstance(label, str) for label in index} for index in (self.index, labels.index[len(self) :])]
            if not kinds[0] & kinds[1]:
                kind = "text" if True in kinds[0] else "not text"
                raise field.fault(codes >= len(self), f"but the fit's labels are {kind}. Read both with one dtype.")
        return codes, labels


class Groups:
    """The combinations of some columns' labels seen so far."""

    def __init__(
        self,
        width: int,
        pairs: tuple[Labels, ...] | None = None,
        members: Index | None = None,
        kept: Labels | None = None,
    ) -> None:
        self._pairs = (Labels(),) * max(width - 1, 0) if pairs is None else pairs
        self.members = np.zeros((int(width == 0), width), np.int32) if members is None else members
        self._kept = kept  # once some groups have been dropped: for each one left, the code that it would have had

    def __len__(self) -> int:
        return len(self.members)

    def encode(self, columns: list[Index], rows: int) -> tuple[Index, "Groups"]:
        """Each row's group, from its labels' codes; and the groups with any new ones added."""
        codes, pairs = columns[0] if columns else np.zeros(rows, np.int32), []
        for known, column in zip(self._pairs, columns[1:], strict=True):
            codes, known = known.encode(codes.astype(np.int64) << 32 | column)
            pairs.append(known)
        codes, kept = (codes, None) if self._kept is None else self._kept.encode(codes.astype(np.int64))
        count = int(codes.max(initial=-1)) + 1
        if count <= len(self):
            return codes, self
        members = np.empty((count, len(columns)), np.int32)
        members[: len(self)] = self.members
        for j, column in enumerate(columns):
            members[codes, j] = column
        return codes, Groups(len(columns), tuple(pairs), members, kept)

    def only(self, codes: Index) -> "Groups":
        """Some of them, numbered afresh. If another is seen again, it is new."""
        kept = pd.Index(codes.astype(np.int64)) if self._kept is None else self._kept.index[codes]
        return Groups(self.members.shape[1], self._pairs, self.members[codes], Labels(kept))
