"""The oracle for the frame level: one joint normal, built from the terms' definitions and conditioned by brute force.

It reads only the arguments that a user wrote. Times are integers in the column "t", and the response is "y".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from scipy import linalg, stats

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, Normal


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=tolerance, atol=tolerance)


def same_tables(found, expected, tolerance=1e-9):
    pd.testing.assert_frame_equal(found, expected, rtol=tolerance, atol=tolerance)


def examples(count):
    """Settings for a property test: so many examples in `make calibrate`, and the usual share in `make test`."""
    share = settings.default.max_examples / settings.get_profile("thorough").max_examples
    # The first example is always the simplest, so one would test little.
    return settings(max_examples=max(2, round(count * share)))


class Law(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray  # the Student-t's own matrix, if there are degrees of freedom
    df: float | None

    @property
    def marginals(self):
        scale = np.sqrt(np.maximum(self.cov.diagonal(), 1e-300))
        return stats.norm(self.mean, scale) if self.df is None else stats.t(self.df, self.mean, scale)

    @property
    def covariance(self):
        return self.cov if self.df is None else self.cov * self.df / (self.df - 2)

    def summed(self, A):
        return Law(A @ self.mean, A @ self.cov @ A.T, self.df)

    def check(self, table):
        close(table["mean"], self.mean)
        close(table["sd"] ** 2, self.covariance.diagonal())
        spread = self.cov.diagonal() > 1e-6
        close(table["lower"][spread], self.marginals.ppf(0.05)[spread])
        close(table["upper"][spread], self.marginals.ppf(0.95)[spread])

    def check_draws(self, draws):
        """Means and covariances, each within six of its own standard errors."""
        errors = draws - self.mean
        products = errors[:, :, None] * errors[:, None, :]
        for values, expected in ((errors, 0.0), (products, self.covariance)):
            assert (abs(values.mean(axis=0) - expected) <= 6 * values.std(axis=0) / len(draws) ** 0.5 + 1e-9).all()


class Oracle:
    """`batches` are the frames that were given to `fit` and then to each `update`."""

    def __init__(self, model, *batches, W=None):
        self.model, self.data, self.origin = model, pd.concat(batches, ignore_index=True), batches[0].t.min()
        self.first, self.seen, self.W = self.data.t.min(), self.data.dropna(subset="y"), W or {}
        self.categories = sorted(batches[0].get("kind", pd.Series([])).unique())
        self.sizes, unit = {}, None
        for batch in batches if model.series else ():
            means = batch.y.abs().groupby(self._labels(batch, model.series)).mean().dropna()
            if unit is None:
                unit, least = means.mean(), means.min() / 2
            self.sizes = (means.clip(lower=least) / unit).to_dict() | self.sizes

    @staticmethod
    def _labels(rows, by):
        return np.array(["/".join(map(str, row)) for row in rows[list(by or ())].to_numpy()], str)

    def _column(self, column, rows):
        if isinstance(column, int | float):
            return [np.full(len(rows), column)]
        if column == "kind":
            return [1.0 * (rows.kind == level).to_numpy() for level in self.categories[self._has_level() :]]
        if isinstance(column, str):
            return [rows[column].to_numpy(float)]
        if column == dhm.size():
            return [np.array([self.sizes.get(label, 1.0) for label in self._labels(rows, self.model.series)])]
        angle = 2 * np.pi * (rows.t.to_numpy() - self.origin + 1) / column.period
        return [wave(j * angle) for j in range(1, column.harmonics + 1) for wave in (np.cos, np.sin)]

    def _has_level(self):
        def carries(term):
            return isinstance(term, dhm.Intercept | dhm.Level | dhm.Trend) or (
                isinstance(term, dhm.Regression) and term.intercept
            )

        return any(carries(term) and term.times is None for term in self.model.terms)

    def _definition(self, term, rows):
        """G, and the loadings as numbers or columns."""
        match term:
            case dhm.Intercept() | dhm.Level():
                return np.eye(1), [1]
            case dhm.Trend():
                return np.array([[1, term.damping], [0, term.damping]]), [1, 0]
            case dhm.Seasonal():
                turns = []
                for j in range(1, (term.harmonics or int(term.period / 2)) + 1):
                    c, s = np.cos(2 * np.pi * j / term.period), np.sin(2 * np.pi * j / term.period)
                    turns.append([[-1.0]] if 2 * j == term.period else [[c, s], [-s, c]])
                return linalg.block_diag(*turns), [x for turn in turns for x in [1, 0][: len(turn)]]
            case dhm.AR():
                return np.vstack([term.coef, np.eye(term.order)[:-1]]), [1] + [0] * (term.order - 1)
            case dhm.Dynamic():
                return np.array(term.G, float), term.loadings
        columns = [1] * (term.intercept or not term.columns) + list(term.columns)
        size = sum(len(self._column(column, rows)) for column in columns)
        return np.eye(size) * isinstance(term, dhm.Regression), columns

    def loadings(self, term, rows):
        Z = np.transpose([x for column in self._definition(term, rows)[1] for x in self._column(column, rows)])
        return Z if term.times is None else Z * self._column(term.times, rows)[0][:, None]

    def matrices(self, term):
        """G, W, m0 and C0."""
        G = self._definition(term, self.data)[0]
        ones = np.ones(len(G))
        if term.variance is not None:
            W = np.array(term.variance) if np.ndim(term.variance) == 2 else np.diag(ones * term.variance)
        else:
            W = np.diag(ones * (term.sd or 0.0)) ** 2
        if getattr(term, "slope_sd", None) is not None:
            W[1, 1] = term.slope_sd**2
        if isinstance(term, dhm.AR):
            W[1:] = 0
        if isinstance(term, dhm.AR | dhm.Noise):
            return G, W, 0 * ones, linalg.solve_discrete_lyapunov(G, W)
        mean, sd = (0.0, term.spread) if term.by else (term.initial.mean, term.initial.sd)
        return G, W, ones * mean, np.diag(ones * sd) ** 2

    def _path(self, term, periods):
        """The means (T, p) and covariances (T, T, p, p) of one copy's states."""
        G, W, m, C = self.matrices(term)
        means, K = np.zeros((periods, len(G))), np.zeros((periods, periods, *G.shape))
        for t in range(periods):
            m, C = G @ m, G @ C @ G.T + W + self.W.get((term.label, t + self.first), 0.0)
            means[t], K[t, t], K[t, :t] = m, C, G @ K[t - 1, :t]
            K[:t, t] = K[t, :t].transpose(0, 2, 1)
        return means, K

    def _joint(self, rows, seen, state=None):
        """Of the rows' predictors, or one term's states, followed by the observations."""
        t = np.concatenate([rows.t, seen.t]).astype(int) - self.first
        mean, cov = np.zeros(t.size), np.diag(np.repeat([0.0, self.model.family.sd**2], [len(rows), len(seen)]))
        for term in self.model.terms:
            means, K = self._path(term, t.max() + 1)
            if state is None:
                Z, labels = self.loadings(term, rows), self._labels(rows, term.by)
            elif term is state:
                p = means.shape[1]
                Z, labels = np.tile(np.eye(p), (len(rows) // p, 1)), self._labels(rows, term.by)
            else:
                Z, labels = np.zeros((len(rows), means.shape[1])), np.full(len(rows), "")
            Z, labels = np.vstack([Z, self.loadings(term, seen)]), np.append(labels, self._labels(seen, term.by))
            mean += (Z * means[t]).sum(axis=1)
            cov += np.einsum("ip,ijpq,jq->ij", Z, K[np.ix_(t, t)], Z) * (labels[:, None] == labels)
        return mean, cov

    def given(self, rows, until=np.inf, noise=True, state=None):
        """The law of some rows given the data up to a period."""
        seen, n = self.seen[self.seen.t <= until], len(rows)
        mean, cov = self._joint(rows, seen, state)
        error, precision = seen.y.to_numpy() - mean[n:], np.linalg.inv(cov[n:, n:])
        gain = cov[:n, n:] @ precision
        mean, cov = mean[:n] + gain @ error, cov[:n, :n] - gain @ cov[n:, :n]
        cov += np.eye(n) * self.model.family.sd**2 * (noise and state is None)
        if (scale := self.model.scale) is None:
            return Law(mean, cov, None)
        df = 2 * scale.shape + len(seen)
        return Law(mean, cov * (2 * scale.scale + error @ precision @ error) / df, df)

    @property
    def loglik(self):
        mean, cov, df = self.given(self.seen, until=-np.inf)
        law = stats.multivariate_normal(mean, cov) if df is None else stats.multivariate_t(mean, cov, df=df)
        return law.logpdf(self.seen.y.to_numpy())

    def check_states(self, fit, kind):
        for term in self.model.terms:
            table = fit.states(term.label, kind)
            n_units, periods = len(set(self._labels(self.data, term.by))), self.data.t.max() - self.first + 1
            assert len(table) == periods * n_units * len(self.matrices(term)[0])
            for t, part in [(np.inf, table)] if kind == "smoothed" else table.groupby("t"):
                self.given(part, t - (kind == "prior"), state=term).check(part)

    def check_one_step(self, fit):
        table = fit.one_step()
        close(table.actual, self.data.y)
        for t, rows in self.data.groupby("t"):
            law, part = self.given(rows, t - 1), table.loc[rows.index]
            law.check(part)
            close(part.error, rows.y - law.mean)
            close(part.log_score, law.marginals.logpdf(rows.y))
            close(part.pit, law.marginals.cdf(rows.y))


def panel(rng, times, stores="abcd", keep=1.0, missing=0.0):
    """Stores in regions, crossed with products, in random order. Every kind is in the first rows."""
    rows = pd.MultiIndex.from_product([times, list(stores), ["p", "q"]], names=["t", "store", "product"]).to_frame(
        False
    )
    rows["region"] = np.where(rows.store.isin(["a", "c"]), "north", np.where(rows.store == "z", "far", "south"))
    n = len(rows)
    rows = rows.assign(x=rng.normal(size=n), w=rng.uniform(0.5, 2, n), kind=np.resize(["u", "v", "k"], n))
    rows["y"] = np.where((rng.random(n) < missing) & (rows.index > 2), np.nan, rng.normal(1, 2, n))
    return rows[(rng.random(n) < keep) | (rows.index < 3)].sample(frac=1, random_state=rng)


def _start(by):
    return {"by": by, "spread": 0.9} if by else {"initial": Normal(0.4, 1.3)}


TERMS = {
    "intercept": lambda by, **k: dhm.Intercept(**_start(by), **k),
    "level": lambda by, **k: dhm.Level(sd=0.4, **_start(by), **k),
    "trend": lambda by, **k: dhm.Trend(sd=0.3, slope_sd=0.1, **_start(by), **k),
    "damped": lambda by, **k: dhm.Trend(damping=0.8, variance=[[0.2, 0.05], [0.05, 0.1]], **_start(by), **k),
    "seasonal": lambda by, **k: dhm.Seasonal(4, sd=0.2, **_start(by), **k),
    "fractional": lambda by, **k: dhm.Seasonal(5.3, 2, variance=0.05, **_start(by), **k),
    "static": lambda by, **k: dhm.Regression("x", "w", intercept=True, **_start(by), **k),
    "drifting": lambda by, **k: dhm.Regression("x", "w", dynamic=True, sd=[0.3, 0.0], **_start(by), **k),
    "categorical": lambda by, **k: dhm.Regression("kind", **_start(by), **k),
    "fourier": lambda by, **k: dhm.Regression(dhm.fourier(6.5, 2), **_start(by), **k),
    "ar1": lambda by, **k: dhm.AR(coef=-0.6, sd=0.5, by=by, **k),
    "ar2": lambda by, **k: dhm.AR(2, coef=[0.5, 0.3], sd=0.5, by=by, **k),
    "noise": lambda by, **k: dhm.Noise(sd=0.6, by=by, **k),
    "slopes": lambda by, **k: dhm.Noise("x", intercept=True, variance=[[0.3, -0.1], [-0.1, 0.2]], by=by, **k),
    "dynamic": lambda by, **k: dhm.Dynamic([2, "x"], [[0.7, 0.2], [-0.3, 0.9]], sd=[0.2, 0.4], **_start(by), **k),
}
GROUPINGS = [None, "region", "store", "product", ["store", "product"], ["product", "region"]]


def known_model(terms, series=("store", "product"), **options):
    return dhm.Model("y", terms, time="t", series=series, **{"family": Gaussian(sd=0.7)} | options)


@dataclass
class Case:
    model: dhm.Model
    seed: int
    keep: float

    def rows(self, times, stores="abc", missing=0.15):
        rng = np.random.default_rng([self.seed, len(times), len(stores), times[0] + 100])
        return panel(rng, times, stores, self.keep, missing)


@st.composite
def cases(draw):
    series = draw(st.sampled_from([["store", "product"], ["store", "product"], None]))
    times = st.sampled_from([None, None, "w", *([dhm.size()] if series else [])])
    parts = draw(
        st.lists(st.tuples(st.sampled_from(list(TERMS)), st.sampled_from(GROUPINGS), times), min_size=1, max_size=4)
    )
    terms = [TERMS[kind](by, times=column, name=f"{kind}{i}") for i, (kind, by, column) in enumerate(parts)]
    scale = draw(st.sampled_from([None, InverseGamma(6, 4)]))
    return Case(known_model(terms, series, scale=scale), draw(st.integers(0, 10**6)), draw(st.sampled_from([0.6, 1])))
