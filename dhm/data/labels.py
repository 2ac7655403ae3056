"""Codes for the labels of groups and categories. A code never changes, and new labels get the next ones."""

import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.data.frames import Field, integers, shown
from dhm.errors import DataWarning, warn
from dhm.runtime.jit import Index

_NONE = pd.Index([], dtype=object)
# Text as a number would be written. With a leading zero it is a code, which no number stands for.
_NUMERAL = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?")
_IDLE_ZEROS = re.compile(r"\.0+(?=\0|$)")
_LOWER = bytes(range(256)).lower()
_UNSEEN = re.compile("[\u00ad\u200b\u2060\ufeff]")


def as_number(label: object) -> int | float | None:
    """The number that a label is or spells, if any."""
    if isinstance(label, str):
        label = Decimal(label) if len(label) < 40 and _NUMERAL.fullmatch(label) else None
    if isinstance(label, bool) or not isinstance(label, int | float | Decimal | np.integer | np.floating):
        return None
    return int(label) if np.isfinite(float(label)) and label == int(label) else float(label)


def folded(texts: list[str]) -> list[str]:
    """Without what a reader would overlook: case, spaces, the Unicode form, and the .0 of a whole number."""
    # One long text is many times quicker than a loop.
    whole = "\0".join(texts)
    if whole.count("\0") >= len(texts):
        whole = "\0".join(text.replace("\0", "\1") for text in texts)
    if not whole.isascii():
        whole = _UNSEEN.sub("", unicodedata.normalize("NFKC", whole)).casefold()
    whole = whole.encode(errors="surrogatepass").translate(_LOWER, b" \t\n\r\v\f").decode(errors="surrogatepass")
    return (_IDLE_ZEROS.sub("", whole) if ".0" in whole else whole).split("\0")[: len(texts)]


def _texts(index: pd.Index) -> Index:
    """Which labels are text."""
    if index.dtype == object and index.inferred_type != "string":
        return np.array([isinstance(label, str) for label in index], bool)
    return np.full(len(index), index.dtype == object or pd.api.types.is_string_dtype(index.dtype))


def _twins(wanted: pd.Index, among: pd.Index) -> Index:
    """For a number, the position of text that spells it, and the reverse. Where there is none, -1."""
    found, ours, theirs = np.full(len(wanted), -1), _texts(wanted), _texts(among)
    for text in (False, True):
        rows, others = np.flatnonzero(ours == text), np.flatnonzero(theirs != text)[::-1]
        if rows.size and others.size:
            known = dict(zip(map(as_number, among[others].tolist()), others, strict=True)) | {None: -1}
            found[rows] = [known.get(as_number(label), -1) for label in wanted[rows].tolist()]
    return found


def _sorted(labels: pd.Index) -> Index:
    try:
        return labels.argsort()
    except TypeError:
        return labels.astype(str).argsort()


def _doubt_likenesses(distinct: pd.Index, new: Index, column: object) -> None:
    """Warn of labels in one frame that differ only in spelling, unless the fit already has them all."""
    if not (text := _texts(distinct)).any():
        return
    texts = np.asarray(distinct if text.all() else distinct[text], object).tolist()
    if len(set(keys := folded(texts))) == len(keys):
        return
    codes = pd.factorize(np.array(keys, object))[0]
    doubted = np.flatnonzero((np.bincount(codes) > 1) & (np.bincount(codes, new[text]) > 0))
    # Single letters are codes, whose case may well be meant.
    doubted = doubted[np.bincount(codes, [len(text) > 1 for text in texts])[doubted] > 0]
    if doubted.size:
        one, other = sorted(texts[i] for i in np.flatnonzero(codes == doubted[0]))[:2]
        alike = unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other)
        pair = " and ".join(map(ascii if alike else shown, (one, other)))
        more = f" (and {doubted.size - 1:,} more such)" if doubted.size > 1 else ""
        warn(
            DataWarning(
                f"{'A column' if column is None else f'column {column!r}'} has both {pair}{more}, which differ only "
                "in case, spaces or spelling. They are kept apart. If they are the same, write them one way."
            )
        )


class Labels:
    """The distinct values seen so far. Each batch's new ones are added in sorted order, so row order never matters."""

    def __init__(self, index: pd.Index = _NONE) -> None:
        self.index = index

    def __len__(self) -> int:
        return len(self.index)

    def encode(self, values: ArrayLike) -> tuple[Index, "Labels"]:
        """Each value's code, or -1 if it is missing; and the labels with any new ones added.

        A number and the text that spells it are one label. It keeps the form that it first had, or else the text's.
        """
        if len(self) and self.index.dtype.kind == "i" and (numbers := integers(values)) is not None:
            known = self.index.to_numpy()
            found = np.minimum(known.searchsorted(numbers), known.size - 1) if numbers.size < 1000 else None
            if found is not None and (known[found] == numbers).all():
                return found.astype(np.int32), self
        positions, distinct = pd.factorize(values)
        if isinstance(distinct, pd.CategoricalIndex):
            distinct = distinct.categories[distinct.codes]
        if isinstance(distinct.dtype, pd.ArrowDtype) and distinct.dtype.kind not in "biufU":
            distinct = pd.Index(distinct.tolist(), dtype=object)
        codes, labels = self.index.get_indexer(distinct) if len(self) else np.full(len(distinct), -1), self
        if (unknown := np.flatnonzero(codes < 0)).size:
            distinct = pd.Index(distinct)
            _doubt_likenesses(distinct, codes < 0, getattr(values, "name", None))
            if len(self):
                codes[unknown] = _twins(distinct[unknown], self.index)
                unknown = np.flatnonzero(codes < 0)
        if unknown.size:
            unknown = unknown[_sorted(distinct[unknown] if len(self) else distinct)]
            new = distinct[unknown]
            twins = np.where(_texts(new), -1, _twins(new, new)) if new.dtype == object else np.full(len(new), -1)
            own = twins < 0
            codes[unknown[own]] = len(self) + np.arange(own.sum())
            codes[unknown[~own]] = codes[unknown[twins[~own]]]
            new = new if own.all() else pd.Index(new[own].tolist(), tupleize_cols=False)
            labels = Labels(self.index.append(new) if len(self) else new)
        return np.append(codes, -1).astype(np.int32)[positions], labels

    def read(self, field: Field) -> tuple[Index, "Labels"]:
        """The codes of a column of group labels."""
        codes, labels = self.encode(field.values)
        if codes.min(initial=0) < 0:
            raise field.fault(codes < 0, "but every row needs a label. Fill it in, or drop the row.")
        if 0 < len(self) < len(labels):
            kinds = [set(_texts(index).tolist()) for index in (self.index, labels.index[len(self) :])]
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
