"""Pickling without what is computed on first use, which may be large or hold functions."""

from dhm.runtime.lazy import lazy


class Pickled:
    """A base that leaves its `lazy` attributes out."""

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if not isinstance(getattr(type(self), name, None), lazy)}
