"""Draws of a lattice's constants, given its VAR: the shared coefficients, and each cell's mean.

With the VAR held they can hardly move, since it could take their place. So they are drawn twice: once with the VAR
held, and once with their sum held. Each is a normal with a banded precision and a small dense border.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dhm.inference.lattice.dynamics import Setting
from dhm.parameters import Settled
from dhm.priors import Normal
from dhm.runtime.jit import Array
from dhm.space.mrf import eigenvalues
from dhm.statespace.sparse import stencil


class Constants(NamedTuple):
    """And the path that goes with them."""

    beta: Array
    mean: Array
    path: Array


def _bands(matrix: sparse.csr_array, count: int) -> Array:
    """The lower bands of a symmetric sparse matrix."""
    entries, bands = sparse.coo_array(matrix), np.zeros((count, matrix.shape[0]))
    lower = entries.row >= entries.col
    np.add.at(bands, ((entries.row - entries.col)[lower], entries.col[lower]), entries.data[lower])
    return bands


class Translation:
    """The law of the constants along one family of moves. Growth's plane joins the border, as it mimics the mean."""

    def __init__(self, setting: Setting, values: Settled, now: Constants, carried: bool) -> None:
        self.setting, self.now, self.carried, cells = setting, now, carried, setting.cells
        (lattice, growth, _, kept), k = setting.lattice(values), now.beta.size
        starts = [d.block(values) for d in setting.parts.shared]
        centre = np.concatenate([np.zeros(0), *(block.m0 for block in starts)])
        variance = np.concatenate([np.zeros(0), *(block.C0.diagonal() for block in starts)])
        self.plane, self.count = self._growth() if carried else {}, min(2 * cells.grid.shape[1] + 1, cells.grid.size)
        self.border = np.append(now.beta, [values[name] for name in self.plane])
        priors = [setting.space.parameters[name].given for name in self.plane]
        centre, variance = np.append(centre, [p.mean for p in priors]), np.append(variance, [p.sd**2 for p in priors])
        if carried:
            weights, (error, back), columns = (
                lattice.precision,
                np.zeros((2, cells.size)),
                np.zeros((self.border.size, cells.size)),
            )
            stencil.differenced(lattice, now.path, cells.inside, error)
            error -= growth
            for column, X in zip(columns, cells.X, strict=False):
                stencil.differenced(lattice, X, cells.inside, column)
            columns[k:] = np.reshape([kept * cells.flat(shape, 1) for shape in self.plane.values()], (-1, cells.size))

            def by_cell(flat: Array) -> Array:
                stencil.differenced_back(lattice, flat, back)
                return cells.by_cell(back)

            self.bands = self._carried_bands(values, lattice)
        else:
            weights, columns, by_cell = lattice.D, cells.X, cells.by_cell
            error = cells.y - now.beta @ cells.X - cells.flat(now.mean) - now.path
            self.bands = np.pad(cells.by_cell(weights)[None], ((0, self.count - 1), (0, 0)))
        # From here on the error is the one with the cells' means at zero, so that their prior can be changed.
        shift = cells.flat(now.mean)
        if carried:
            stencil.differenced(lattice, cells.flat(now.mean), cells.inside, shift)
        weighted, error, noise = columns * weights, error + shift, values["obs.sd"] ** 2
        self.H, self.score = (
            weighted @ columns.T + np.diag(1 / variance),
            weighted @ error + (centre - self.border) / variance,
        )
        self.H[:k, :k] += cells.within[1:, 1:] / noise
        self.score[:k] += (cells.within[1:, 0] - cells.within[1:, 1:] @ now.beta) / noise
        self.cross = np.array([*map(by_cell, weighted), by_cell(weights * error)]).T

    def _growth(self) -> dict[str, Array]:
        setting = self.setting
        names = setting.term.split(setting.coefficients)[2]
        shapes = zip(names, setting.term.fields[1].plane, strict=False)
        return {name: shape for name, shape in shapes if isinstance(setting.space.parameters[name].given, Normal)}

    def _carried_bands(self, values: Settled, lattice: stencil.Lattice) -> Array:
        """The sum over periods of (I - G)' (I - G) / W, and the start's precision."""
        setting, cells = self.setting, self.setting.cells
        coupling = setting.term.coupling([values[name] for name in setting.coefficients], None)
        own = cells.by_cell(lattice.own) / cells.periods
        left = coupling._replace(own=own - 1).matrix()
        bands = _bands(left.T @ left, self.count) * cells.periods
        bands[0] += cells.by_cell(lattice.own**2) - cells.periods * own**2
        bands /= values[setting.sd] ** 2
        bands[0] += 1 / values[setting.spread] ** 2
        return bands

    def factorised(self, values: Settled) -> tuple[float, Any]:
        """The log marginal density of the mean's hyperparameters, and what a draw needs."""
        mean, (ny, nx), logs, band = self.setting.parts.mean, self.setting.cells.grid.shape, 0.0, None
        cross = self.cross[:0]
        if mean is not None:
            (a, b), bands = mean.structure(values)[0] if mean.kernel else (0.0, 0.0), self.bands.copy()
            spectrum, size = eigenvalues((ny, nx), (a, b))
            size /= values[mean.spreads[0] or ""] ** 2
            bands[0] += size
            bands[min(1, self.count - 1)] -= size * a * (np.arange(nx * ny) % nx < nx - 1)
            bands[min(nx, self.count - 1), :-nx] -= size * b
            band, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
            if failed:
                return -math.inf, None
            cross = lapack.dtbtrs(band, self.cross, uplo="L")[0]
            logs = np.log(spectrum * size).sum() / 2 - np.log(band[0]).sum() + cross[:, -1] @ cross[:, -1] / 2
        gram = cross.T @ cross
        root = np.linalg.cholesky(self.H - gram[:-1, :-1])
        pulled = np.linalg.solve(root, self.score - gram[:-1, -1])
        return float(logs - np.log(root.diagonal()).sum() + pulled @ pulled / 2), (band, cross, root, pulled)

    def draw(self, factors: Any, rng: np.random.Generator) -> tuple[Constants, dict[str, float]]:
        """New constants, and new values for growth's plane."""
        (band, cross, root, pulled), (beta, mean, path), cells = factors, self.now, self.setting.cells
        change = np.linalg.solve(root.T, pulled + rng.standard_normal(pulled.size))
        if band is not None:
            mean = lapack.dtbtrs(
                band, cross[:, -1] - cross[:, :-1] @ change + rng.standard_normal(mean.size), uplo="L", trans="T"
            )[0].ravel()
        if self.carried:
            path = path - change[: beta.size] @ cells.X - cells.flat(mean - self.now.mean)
        new = self.border + change
        return Constants(new[: beta.size], mean, path), dict(zip(self.plane, new[beta.size :], strict=True))
