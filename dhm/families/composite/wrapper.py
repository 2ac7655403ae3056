"""A family that has the parameters, constants and known columns of another, its `inner`."""

from dataclasses import dataclass

from dhm.errors import ModelError
from dhm.families.base import Family, Guess, Link, Values, constant_of
from dhm.families.numerics import Crossing
from dhm.priors import Prior
from dhm.runtime.jit import Array, Numbers


@dataclass(frozen=True, kw_only=True, repr=False)
class Wrapper(Family):
    """A subclass gives `inner`, and its own law."""

    @property
    def inner(self) -> Family:
        """The family that it changes."""
        raise NotImplementedError

    @property
    def links(self) -> dict[str, Link]:  # type: ignore[override]
        return self.inner.links

    @property
    def limits(self) -> dict[str, tuple[float, float]]:  # type: ignore[override]
        return self.inner.limits

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.inner.discrete

    @property
    def concave(self) -> bool:  # type: ignore[override]
        return self.inner.concave

    @property
    def known(self) -> dict[str, str | float]:
        return self.inner.known

    def _constant(self, name: str) -> float | Prior | None:
        return constant_of(self.inner, name) if name in self.inner.links else super()._constant(name)

    def dispersion(self, values: Values) -> Numbers:
        return self.inner.dispersion(values)

    def crossing(self, y: Array, values: Values) -> Crossing | None:
        """Where the inner family's `cdf` falls. The shape of that fall no longer holds."""
        found = self.inner.crossing(y, values) if hasattr(self.inner, "crossing") else None
        return found and found._replace(gammas=None)

    def prior(self, name: str, guess: Guess) -> Prior:
        return self.inner.prior(name, guess)


def check_inner(outer: str, family: object, refused: tuple[type, ...], remedy: str) -> None:
    """Refuse, by name, what a wrapper cannot hold."""
    if not isinstance(family, Family):
        raise ModelError(f"{outer}'s family is {family!r}. Give one from dhm.families, such as Gamma().")
    if isinstance(family, (Wrapper, *refused)):
        raise ModelError(f"{outer} cannot wrap a {type(family).__name__}. {remedy}")
