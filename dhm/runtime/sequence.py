"""A history that grows in constant time and is shared, unchanged, by everything derived from it."""

from collections.abc import Iterable, Iterator
from typing import Any, Generic, TypeVar

Entry = TypeVar("Entry")


class Journal(Generic[Entry]):
    """An immutable linked list, read oldest first."""

    __slots__ = ("_last",)

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._last: tuple[Entry, Any] | None = None
        for entry in entries:
            self._last = (entry, self._last)

    def then(self, entry: Entry) -> "Journal[Entry]":
        """This history with one more entry."""
        longer: Journal[Entry] = Journal()
        longer._last = (entry, self._last)
        return longer

    @property
    def newest(self) -> Entry:
        """The last entry, of at least one."""
        assert self._last is not None
        return self._last[0]

    def __iter__(self) -> Iterator[Entry]:
        entries, link = [], self._last
        while link is not None:
            entry, link = link
            entries.append(entry)
        return reversed(entries)

    def __reduce__(self) -> tuple[type, tuple[list[Entry]]]:
        # Flat, since copying link by link would exhaust the stack on a long history.
        return Journal, (list(self),)
