"""What the Gibbs sampler of a hierarchy returns: its variances as reported, and paths drawn from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dhm.hierarchy.matrices import ByPeriod, Stacks
from dhm.hierarchy.passes import Pass
from dhm.hierarchy.run import Run
from dhm.hierarchy.variance_priors import Variance, with_values
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory, serial_blas
from dhm.runtime.progress import Progress
from dhm.runtime.sequence import Journal

if TYPE_CHECKING:
    from dhm.hierarchy.model import DHM

FIRST = "variances[0]"


def is_normalised(model: DHM) -> bool:
    """Whether the data fix only the products of Sigma with the other variances."""
    learned = model._scale_prior is not None and len(model._priors) == model.levels + 1
    return learned and model._responses > (1,)


def reported(model: DHM, values: dict[str, Any]) -> dict[str, Array]:
    """One draw's unknowns as arrays. If they share a scale, it is the one that gives V1 a mean diagonal of 1."""
    found = {name: prior.joined(values[name]) for name, prior in model._priors.items()}
    unit = 1.0
    if is_normalised(model):
        unit = np.mean(np.diag(found[FIRST]) if found[FIRST].ndim == 2 else found[FIRST])
        found = {name: value / unit for name, value in found.items()}
    return found | ({"scale": np.asarray(values["scale"] * unit)} if model._scale_prior else {})


def monitored(model: DHM, values: dict[str, Variance]) -> dict[str, float]:
    """The numbers on which chains must agree: every diagonal, and the covariances between responses."""
    found: dict[str, float] = {}
    for name, value in reported(model, values).items():
        if name == FIRST and value.size == 1 and is_normalised(model):
            continue
        if not value.ndim:
            found[name] = float(value)
            continue
        found |= {f"{name}[{i},{i}]": v for i, v in enumerate(np.diag(value) if value.ndim == 2 else value)}
        if name == "scale":
            found |= {f"scale[{i},{j}]": value[i, j] for i, j in np.argwhere(np.tril(value, -1))}
    return found


def run_at(model: DHM, y: ByPeriod, values: dict[str, Any]) -> Run:
    """The data filtered at one draw of the variances and, for several responses, of Sigma."""
    model = model._given(values["scale"]) if model._responses else model
    return Run(model, model._start, Journal())._taking(with_values(model._equations, model._priors, values), y)


class Chain:
    """The result of `DHM.gibbs`. Draws are on the first axis, chain after chain.

    Attributes
    ----------
    variances : list
        For each level, the draws of V: (draws,) under `InverseGamma`, which stands for that multiple of the identity,
        and (draws, d, d) under an `InverseWishart` of size d, which stands for each diagonal block. A list of priors
        gives the whole matrix, (draws, r, r), or its diagonal, (draws, r), if all are `InverseGamma`. None where V
        was known.
    W : array or None
        Likewise.
    scale : (draws,) or (draws, q, q) array, or None
    normalised : bool
        True if there are several responses and Sigma, W and every V are learned. Each draw of the V's and W is then
        divided by the mean diagonal of V1, and Sigma multiplied by it.
    ess, rhat : dict
        For each variance, or each diagonal entry, and for the covariances in Sigma, all as reported.
    """

    def __init__(
        self,
        model: DHM,
        y: ByPeriod,
        values: list[dict[str, Variance]],
        seed: int,
        ess: dict[str, float],
        rhat: dict[str, float],
    ) -> None:
        self._model, self._y, self._values, self._seed, self.ess, self.rhat = model, y, values, seed, ess, rhat
        shown, self.normalised = [reported(model, draw) for draw in values], is_normalised(model)
        *self.variances, self.W, self.scale = (
            np.array([draw[name] for draw in shown]) if name in shown[0] else None
            for name in (*model._named_variances, "scale")
        )

    def states(self, level: int | None = None) -> ByPeriod:
        """A path of one level for each draw, (draws, T, r) or (draws, T, r, q).

        They are drawn when asked for, and agree across levels.
        """
        return self._paths(lambda _, run: run._pass, level)

    def forecast(
        self,
        h: int,
        level: int = 0,
        *,
        designs: Stacks = None,
        variances: Stacks = None,
        G: ArrayLike | None = None,
        W: ArrayLike | None = None,
    ) -> ByPeriod:
        """A path over the next h periods for each draw, shaped as `states`. Keywords are as for `Run.forecast`."""
        model = self._model
        ahead = model._equations.continued(designs, variances, G, W)
        given = {new.name for new, old in zip(ahead.all(), model._equations.all(), strict=True) if new is not old}
        priors = {name: prior for name, prior in model._priors.items() if name not in given}
        return self._paths(lambda values, run: run._ahead(h, with_values(ahead, priors, values)), level)

    @serial_blas()
    def _paths(self, make: Callable[[dict[str, Variance], Run], Pass], level: int | None) -> ByPeriod:
        model, rng, paths = self._model, np.random.default_rng(self._seed), []
        with Progress("Drawing paths", len(self._values)) as progress:
            for values in self._values:
                smoothed = make(values, run_at(model, self._y, values))
                paths.append(smoothed.sample(1, [level], rng, np.array([values["scale"]]))[0][0])
                size = 16.0 * len(self._values) * sum(part.size for part in paths[0])
                require_memory(size, f"A path for each of {len(self._values):,} draws", "Keep fewer draws.")
                progress.advance()
        if isinstance(paths[0], list):
            return [np.concatenate(period) for period in zip(*paths, strict=True)]
        return np.concatenate(paths)

    def __repr__(self) -> str:
        return f"<Chain of {len(self._values):,} draws of {', '.join(self.ess)}>"
