"""The oracle of `tests.frames`, for structures and several responses. The values of rows have covariance K x Sigma."""

import math

import numpy as np
import pandas as pd
from scipy import special, stats

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, InverseWishart
from tests import frames
from tests.frames import Law, Oracle

# Stores b and e stand at one point.
PLACES = {
    "a": (10, 50),
    "b": (11.5, 50.5),
    "c": (10.5, 52),
    "d": (12, 49),
    "e": (11.5, 50.5),
    "y": (10.2, 51),
    "z": (11, 51.3),
}
BOTH = ["y", "v"]
WISHART = InverseWishart(9, [[5.0, -3.0], [-3.0, 8.0]])


def close(found, expected, tolerance=1e-7):
    frames.close(found, expected, tolerance)


def stations(seed, times, stores="abc", keep=0.8, missing=0.1, partly=0.0):
    """A panel with coordinates and a second response, v. A share of its rows lose just one of the two."""
    rng = np.random.default_rng([seed, len(times), len(stores), times[0] + 100])
    rows = frames.panel(rng, times, stores, keep, missing)
    rows[["lon", "lat"]] = np.array([PLACES[store] for store in rows.store], float)
    rows["v"] = rng.normal(3, 1.5, len(rows)) - 0.6 * rows.y
    lost = rng.random(len(rows))
    return rows.assign(y=rows.y.mask(lost < partly / 2), v=rows.v.mask(lost > 1 - partly / 2))


def model_of(terms, response="y", series=("store", "product"), **options):
    defaults = {"family": Gaussian(sd=0.7)} | ({} if response == "y" else {"scale": WISHART})
    return dhm.Model(response, terms, time="t", series=series, **defaults | options)


def matern(structure, rows):
    x = rows[list(structure.coords)].to_numpy(float)
    if structure.sphere:
        lon, lat = np.radians(x.T)
        haversine = np.sin((lat[:, None] - lat) / 2) ** 2
        haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
        d = 2 * 6371 * np.sqrt(haversine)
    else:
        d = np.linalg.norm(x[:, None] - x, axis=2)
    nu, apart = structure.smoothness, d > 0
    z = math.sqrt(8 * nu) * np.where(apart, d, 1.0) / structure.range
    return np.where(apart, 2 ** (1 - nu) / math.gamma(nu) * z**nu * special.kv(nu, z), 1.0)


def reported_matrix(fit, name, labels):
    """A covariance from the sds and correlations at the mode."""
    value = fit.draws.iloc[0]
    matrix = pd.DataFrame(np.eye(len(labels)), labels, labels)
    for a in labels:
        for b in labels:
            if (key := f"{name}.corr[{a},{b}]") in value:
                matrix.loc[a, b] = matrix.loc[b, a] = value[key]
    sds = np.array([value[f"{name}.sd[{label}]"] for label in labels])
    return matrix * np.outer(sds, sds)


def matrix_t(errors, K, df, S):
    (n, q), logdet = errors.shape, lambda A: np.linalg.slogdet(A)[1]
    constant = special.multigammaln((df + n) / 2, q) - special.multigammaln(df / 2, q) - n * q * math.log(math.pi) / 2
    return (
        constant + (df * logdet(S) - q * logdet(K) - (df + n) * logdet(S + errors.T @ np.linalg.solve(K, errors))) / 2
    )


class Values(Law):
    """Row by row, then by response. With several responses, `cov` is exact for each alone and for second moments."""

    def summed(self, A):
        return Values(*super().summed(A))

    def check(self, table):
        close(table["mean"], self.mean)
        close(table["sd"] ** 2, self.covariance.diagonal())
        spread = self.cov.diagonal() > 1e-6
        close(table["upper"][spread], self.marginals.ppf(0.95)[spread])


class Fields(Oracle):
    """`Sigma` fixes the responses' covariance. `between` gives a structure's, as a function of rows."""

    def __init__(self, model, *batches, W=None, Sigma=None, between=None):
        super().__init__(model, *batches, W=W)
        self.responses = [model.response] if isinstance(model.response, str) else list(model.response)
        self.seen, self.between = self.data.dropna(subset=self.responses, how="all"), between or {}
        self.Sigma = np.eye(1) if model.scale is None and Sigma is None else Sigma

    def _between(self, by, rows):
        if by in self.between:
            return self.between[by](rows)
        if isinstance(by, dhm.Matern):
            return matern(by, rows)
        labels = self._labels(rows, by)
        return labels[:, None] == labels

    def _noise(self, rows):
        family, t = self.model.family, rows.t.to_numpy()
        return family.sd**2 * (self._between(family.by, rows) * (t[:, None] == t) if family.by else np.eye(len(t)))

    def _joint(self, rows, seen, state=None):
        n, both = len(rows), pd.concat([rows, seen])
        t = both.t.to_numpy(int) - self.first
        mean, K = np.zeros(t.size), np.zeros((t.size, t.size))
        K[n:, n:] = self._noise(seen)
        for term in self.model.terms:
            means, path = self._path(term, t.max() + 1)
            p, Z = means.shape[1], self.loadings(term, seen)
            if state is None:
                Z = np.vstack([self.loadings(term, rows), Z])
            else:
                Z = np.vstack([np.tile(np.eye(p), (n // p, 1)) if term is state else np.zeros((n, p)), Z])
            own = slice(0 if state in (None, term) else n, None)
            mean += (Z * means[t]).sum(axis=1)
            cov = np.einsum("ip,ijpq,jq->ij", Z, path[np.ix_(t, t)], Z)
            K[own, own] += cov[own, own] * self._between(term.by, both[own])
        return mean, K

    @property
    def _prior(self):
        scale = self.model.scale
        if isinstance(scale, InverseGamma):
            return 2 * scale.shape, np.array([[2.0 * scale.scale]])
        return scale.df, np.array(scale.scale)

    def given(self, rows, until=np.inf, noise=True, state=None):
        seen, n, q = self.seen[self.seen.t <= until], len(rows), len(self.responses)
        mean, K = self._joint(rows, seen, state)
        error, noisy = seen[self.responses].to_numpy() - mean[n:, None], noise and state is None
        if noisy:
            K[:n, :n] += self._noise(rows)
        if self.Sigma is None:
            (df, S), gain = self._prior, np.linalg.solve(K[n:, n:], K[n:, :n]).T
            df, S = df + len(seen) - q + 1, S + error.T @ np.linalg.solve(K[n:, n:], error)
            return Values((mean[:n, None] + gain @ error).ravel(), np.kron(K[:n, :n] - gain @ K[n:, :n], S) / df, df)
        cov, absent = np.kron(K, self.Sigma), np.isnan(error)
        # A value missing from a fitted row is that row's own, so it has that row's noise.
        at = np.arange(n * q).reshape(n, q)
        if noisy and absent.any():
            keys = ["t", *(name for name in rows if repr(name) in repr(self.model) and name not in self.responses)]
            same = (rows[keys].to_numpy()[:, None] == seen[keys].to_numpy()).all(axis=2)
            for i, j in np.argwhere(same & (same.sum(axis=1, keepdims=True) == 1)):
                at[i, absent[j]] = (n + j) * q + np.flatnonzero(absent[j])
        at, known = at.ravel(), n * q + np.flatnonzero(~absent)
        gain = np.linalg.solve(cov[np.ix_(known, known)], cov[np.ix_(known, at)]).T
        return Values(
            mean[:n].repeat(q) + gain @ error[~absent], cov[np.ix_(at, at)] - gain @ cov[np.ix_(known, at)], None
        )

    @property
    def loglik(self):
        mean, K = self._joint(self.seen[:0], self.seen)
        error = self.seen[self.responses].to_numpy() - mean[:, None]
        if self.Sigma is None:
            return matrix_t(error, K, *self._prior)
        known = ~np.isnan(error.ravel())
        return stats.multivariate_normal(cov=np.kron(K, self.Sigma)[np.ix_(known, known)]).logpdf(error.ravel()[known])

    def check_predictions(self, fit, rows):
        close(fit.loglik, self.loglik)
        for part, noise in ((rows, True), (rows, False), (rows[rows.t > self.data.t.max()], True)):
            self.given(part, noise=noise).check(fit.predict(part, noise=noise).to_frame())

    def check_states(self, fit, kind):
        for term in self.model.terms:
            table, q, p = fit.states(term.label, kind), len(self.responses), len(self.matrices(term)[0])
            table = table.iloc[np.arange(len(table)).reshape(-1, q, p).swapaxes(1, 2).ravel()]
            assert q == 1 or list(table.response[:q]) == self.responses
            for t, part in [(np.inf, table)] if kind == "smoothed" else list(table.groupby("t"))[2::2]:
                self.given(part[::q], t - (kind == "prior"), state=term).check(part)

    def check_one_step(self, fit):
        table, q = fit.one_step(), len(self.responses)
        close(table.actual, self.data[self.responses].to_numpy().ravel())
        for t, rows in self.data.groupby("t"):
            law, part = self.given(rows, t - 1), table[table.t == t]
            law.check(part)
            close(part.log_score, law.marginals.logpdf(rows[self.responses].to_numpy().ravel()))
        assert len(table) == q * len(self.data)

    def check_sums(self, fit, rows, by=(), draws=0):
        """With weights that differ by row and by response, some of them zero."""
        q = len(self.responses)
        long = rows.iloc[np.arange(len(rows)).repeat(q)].assign(response=self.responses * len(rows))
        weights = np.resize([1.0, -0.5, 0.0, 2.0, 0.3], len(long))
        sums, keys = fit.predict(rows).aggregate(list(by), weights), ["t", *by, *["response"] * (q > 1)]
        table = sums.to_frame()
        A = (table[keys].to_numpy()[:, None] == long[keys].to_numpy()).all(axis=2)
        assert (A.sum(axis=0) == 1).all()
        law = self.given(rows).summed(A * weights)
        law.check(table)
        if draws:
            law.check_draws(sums.sample(draws, seed=2))

    def check_everything(self, fit, rows):
        self.check_predictions(fit, rows)
        self.check_sums(fit, rows, ["product"], draws=2000)
        self.check_sums(fit, rows[rows.t > self.data.t.max()])
        self.check_one_step(fit)
        for kind in ("smoothed", "filtered", "prior"):
            self.check_states(fit, kind)
        for part in (rows[:14], rows[rows.t > self.data.t.max()][:10]):
            self.given(part).check_draws(fit.predict(part).sample(2000, seed=1))
