"""Each main kernel against the roofline: the share that it reaches of one core's arithmetic or memory limit.

A multiply-add is two flops. Padding lanes and the zeros of G are not counted, and a symmetric result counts for one
triangle even where a kernel forms both. Bytes are those that must be read or written once. The least time is the larger
of flops over the peak and bytes over the bandwidth, and the share is that over the time taken. Kernels are timed inside
a public call, in processor time and without the reading of its frame.
"""

from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.spatial.distance import cdist

import dhm
from benchmarks import harness, single
from benchmarks.harness import duration, run, statsmodels_model
from benchmarks.limits import Stopwatch, measured
from dhm.ensemble.auto.banks import gains, recursions
from dhm.families import Gaussian
from dhm.statespace.dense import filter as dense_filter
from dhm.statespace.grouped import backward, step
from dhm.statespace.grouped import engine as grouped
from dhm.statespace.kalman import recursion
from dhm.statespace.nested import panel as nested
from dhm.statespace.sparse import engine as meshed
from dhm.statespace.sparse import stencil

ROW_BYTES = 40  # a group's row: its value, two loadings and four 32-bit indices


def inside(options, call, module, name):
    """The least seconds that a call spends in one kernel, the call's result, and the kernel's last arguments."""
    with mock.patch.object(module, name, Stopwatch(getattr(module, name))) as watch:
        return *watch.best(call, options.quick), watch.arguments


def roofline(options, task, seconds, flops, size, chain=None):
    """A row. `chain` is the seconds that the kernel's dependent operations take, one after another."""
    limits = measured(options.quick)
    least, limit, rate = max(
        (flops / limits.peak, "arithmetic", f"{flops / seconds / 1e9:.3g} Gflop/s"),
        (size / limits.bandwidth, "memory", f"{size / seconds / 1e9:.3g} GB/s"),
    )
    share = f"{least / seconds:.1%}" + (f"; {chain / seconds:.0%} of its serial chain's limit" if chain else "")
    return task, duration(seconds), f"{flops / 1e6:,.1f}", f"{size / 1e6:,.2f}", rate, limit, share


def evolving(G):
    """Flops of G m, G C and a triangle of (G C) G'. The identity has none."""
    return 0 if np.array_equal(G, np.eye(len(G))) else np.count_nonzero(G) * (2 + 2 * len(G) + len(G) + 1)


def filtering(G, periods, rows):
    """Flops of the covariance filter. A row takes R z, five operations on vectors, and a triangle of C."""
    p = len(G)
    return periods * (evolving(G) + p * (p + 1) // 2) + rows * (2 * p * p + 7 * p + p * (p + 1) + 5)


def triangulating(p, height):
    """Flops of p reflections of a (height, 2p) matrix. Each takes its norm, and a dot and an update for later rows."""
    return sum((2 * p - i) * (2 + 4 * (height - i - 1)) for i in range(p))


def root_filtering(G, periods, rows):
    """Flops of G m, G S and the reflections; and for a row, S' z and Potter's update of 2p rows with their means."""
    p = len(G)
    each_period = 2 * np.count_nonzero(G) * (1 + p) + triangulating(p, 2 * p)
    return periods * each_period + rows * (2 * p * p + 4 * p + 2 * p * (4 * p + 3))


def root_smoothing(p, periods):
    """Flops of S and A times a vector and times a triangle, and the reflections."""
    return periods * (4 * p * p + 2 * p * p * (p + 1) + triangulating(p, p))


def machine(options):
    limits = measured(options.quick)
    for task, value in {
        "independent multiply-adds in registers": f"{limits.registers / 1e9:.3g} Gflop/s",
        "a large `dgemm`": f"{limits.dgemm / 1e9:.3g} Gflop/s",
        "a triad beyond the cache": f"{limits.bandwidth / 1e9:.3g} GB/s",
        "a dependent multiply-add, and divide": f"{limits.fma * 1e9:.2g} ns, {limits.divide * 1e9:.2g} ns",
    }.items():
        yield f"the machine: {task}", "", "", "", value, "", ""


def series(options):
    y, limits = single.series(500 if options.quick else 10_000), measured(options.quick)
    T, n = len(y), np.isfinite(y).sum()
    for p in (2, 13):
        model, system, size = single.core(p), single.system(p), f"{p} states, T = {T:,}"
        G, peer = system[1], statsmodels_model(y, *system, np.eye(1)).smooth()
        seconds, loglik, _ = inside(options, lambda m=model: m.filter(y).loglik, recursion, "filter_covariance")
        np.testing.assert_allclose(loglik, peer.llf, rtol=1e-7)
        # Each waits for the last: two products with a row of G, the sums in R z and in Q, 1 / Q, the gain and C.
        fmas = T * 2 * np.count_nonzero(G, axis=1).max() + n * (2 * p + 2)
        chain = fmas * limits.fma + n * limits.divide
        yield roofline(options, f"covariance filter, {size}", seconds, filtering(G, T, n), 16 * T, chain)
        # The filter writes four matrices and three vectors a period, and the smoother reads or writes as many.
        for task, name, flops in (
            ("filter", "filter_roots", root_filtering(G, T, n)),
            ("smoother", "smooth_roots", root_smoothing(p, T)),
        ):
            seconds, mean, _ = inside(options, lambda m=model: m.filter(y).smooth().mean, recursion, name)
            np.testing.assert_allclose(mean, peer.smoothed_state.T, atol=1e-5)
            yield roofline(options, f"square-root {task}, {size}", seconds, flops, 8 * T * (4 * p * p + 3 * p))


def panel(p):
    """`harness.walks_model`, with two harmonics for each group if p is 5, checked on a few groups. Also a group's G."""
    wave = dhm.Seasonal(12, harmonics=2, by="group", sd=harness.GROUP_SD, spread=harness.SPREAD)
    plain, (y, frame) = harness.walks_model(), harness.walks(4, 30)
    model = dhm.Model("y", [*plain.terms, wave], time="t", series="group", family=plain.family) if p > 1 else plain
    F, G = [1.0, 1.0, 0.0, 1.0, 0.0][:p], block_diag(1.0, wave.transition([], 4))[:p, :p]
    W = np.diag([harness.SHARED_SD] + [harness.GROUP_SD] * 4 * p) ** 2
    C0 = np.diag([harness.INITIAL_SD] + [harness.SPREAD] * 4 * p) ** 2
    design, V = np.hstack([np.ones((4, 1)), np.kron(np.eye(4), F)]), harness.NOISE_SD**2 * np.eye(4)
    peer, fit = statsmodels_model(y, design, block_diag(1.0, *[G] * 4), W, C0, V).smooth(), model.fit(frame)
    np.testing.assert_allclose(fit.loglik, peer.llf, rtol=1e-8)
    levels = fit.states("level[group]")
    np.testing.assert_allclose(levels["mean"], peer.smoothed_state[1::p].T.ravel(), atol=1e-6)
    np.testing.assert_allclose(levels.sd**2, peer.smoothed_state_cov.diagonal()[:, 1::p].ravel(), atol=1e-6)
    return model, G


def groups(options):
    y, frame = harness.walks(100 if options.quick else 1000, 30 if options.quick else 100)
    (T, count), seen = y.shape, np.isfinite(y).sum(axis=1)
    n, cells, t = seen.sum(), y.size, np.arange(T)
    for p in (1, 5):
        (model, G), size = panel(p), f"{count:,} groups of {p} state{'s' * (p > 1)} × {T}"
        # Going back, a period takes G' r and G' N G, and a row N K, five operations on vectors and a triangle of N.
        both_ways = filtering(G, cells, n) + cells * evolving(G) + n * (2 * p * p + 10 * p + 2 * p * (p + 1))
        moving = 2 * np.count_nonzero(G[1:])  # for G times a column, which leaves the level alone

        # The columns are the data and the shared level in each period, which is live from that period on. Each way, a
        # row takes a dot and an update. It is then weighted and added to H.
        live = seen @ (t + 2) * (8 * p + 4) + count * (t + 2).sum() * 2 * moving
        seconds = inside(options, lambda m=model: m.fit(frame).loglik, nested, "sweep")[0]
        yield roofline(options, f"nested sweep, {size}", seconds, filtering(G, cells, n) + live, 20 * cells)

        def last_state(model=model):
            posterior = model.fit(frame)._posterior
            return posterior.modal.state(posterior.history)

        seconds, _, (_, window, *_) = inside(options, last_state, step, "eliminate")
        assert window.periods == T, "the counts are for one window"
        # Only the start's and earlier periods' columns are live. A row takes z' X, w' X, and updates of X and H.
        columns = seen @ (p + t + 1) * (6 * p + 2) + count * (p + t).sum() * moving
        yield roofline(options, f"group filter, {size}", seconds, both_ways + columns, ROW_BYTES * n)

        def levels(model=model):
            return model.fit(frame).states("level[group]")

        # The columns are the mean, and the shared level's start and T innovations. Each way, a row takes a dot and an
        # update, a question only the dot, and a period G. A row also takes off the signal, and a question is squared.
        columns = (T + 2) * (n * (8 * p + 3) + cells * (4 * p + 2 + 2 * moving))
        seconds, moved = inside(options, levels, backward, "smooth_columns")[0], ROW_BYTES * (n + cells) + 16 * cells
        yield roofline(options, f"group smoother, {size}", seconds, both_ways + columns, moved)

        seconds = inside(options, levels, grouped, "own_roots")[0]
        flops = root_filtering(G, cells, n) + root_smoothing(p, cells) + cells * 2 * p * (p + 1)
        yield roofline(options, f"groups' own variances, {size}", seconds, flops, moved)


def banks(options):
    """In single precision, where the peak is twice as high. So a flop there counts for half."""
    count, periods = (20, 30) if options.quick else (1000, 120)
    data, model = harness.walks(count, periods, 0.0)[1], dhm.models.auto("y", time="t", series="group", periods=12)
    for task, module, name, flops in (
        # A block takes G m, its part of the error and its update. A setting takes about 45 more, for its scale.
        ("filter", recursions, "filter_means", lambda Z, m, *_: Z.size * m.shape[3] * (11 * m.shape[1] + 45) / 2),
        ("forecasts", recursions, "_forecasts", lambda m, *rest: m.size * rest[-1].shape[1]),
        ("gains", gains, "_riccati", lambda G, W, R, *rest: len(rest[-1]) * R.size * 9),
    ):
        counted, kernel = [], getattr(module, name)
        with mock.patch.object(module, name, lambda *a, k=kernel, f=flops, c=counted: (c.append(f(*a)), k(*a))):
            model.fit(data)
        seconds = inside(options, lambda: model.fit(data), module, name)[0]
        yield roofline(options, f"the banks' {task}, {count:,} monthly series × {periods}", seconds, sum(counted), 0)


def stations(count, periods):
    """Places in the unit square, and noise at them with 20% missing: as (periods, places), and as a long frame."""
    rng = np.random.default_rng(0)
    places, y = rng.random((count, 2)), rng.normal(size=(periods, count))
    y[rng.random(y.shape) < 0.2] = np.nan
    t, site = np.indices(y.shape).reshape(2, -1)
    return places, y, pd.DataFrame({"t": t, "site": site, "x": places[site, 0], "z": places[site, 1], "y": y.ravel()})


def field_model(structure):
    return dhm.Model("y", [dhm.AR(coef=0.5, sd=1.0, by=structure)], time="t", series="site", family=Gaussian(sd=1.0))


def field(options):
    places, y, frame = stations(*((30, 10) if options.quick else (200, 100)))
    model, (T, p), n = field_model(dhm.Matern("x", "z", smoothness=0.5, range=0.3)), y.shape, np.isfinite(y).sum(axis=1)
    seconds, loglik, _ = inside(options, lambda: model.fit(frame).loglik, dense_filter, "filter_rows")
    W, one = np.exp(-2 * cdist(places, places) / 0.3), np.eye(p)
    np.testing.assert_allclose(loglik, statsmodels_model(y, one, 0.5 * one, W, W / 0.75, one).loglike(), rtol=1e-8)
    # The factor L, U = L^-1 Z P and P - U' U; then a triangle of G P G' + W for a diagonal G. Z only picks rows.
    flops = np.sum(n**3 / 3 + n * n * p + n * p * (p + 1) + 1.5 * p * (p + 1))
    kept = 8 * np.sum(n * (n + 1) / 2 + n * p)
    yield roofline(options, f"dense field filter, {p} stations × {T}", seconds, flops, kept)


def mesh(options):
    places, y, frame = stations(*((1600, 2) if options.quick else (2000, 15)))
    nodes = dhm.Mesh.around(pd.DataFrame(places), edge=0.1 if options.quick else 0.03, buffer=0.3)
    model, T = field_model(dhm.SPDE("x", "z", range=0.3, mesh=nodes)), len(y)
    seconds, _, arguments = inside(options, lambda: model.fit(frame).loglik, meshed, "SparseFactor")
    (tree, Qs, Qt, H, *_), factor = arguments, meshed.SparseFactor(*arguments)
    x = factor.backward(factor.forward(np.ones((tree.nodes * T, 1)))).reshape(-1, T)[tree.j]
    np.add.at(image := np.zeros((tree.nodes, T)), tree.i, Qs[:, None] * x @ Qt + H * x)
    np.testing.assert_allclose(image, 1.0, rtol=1e-6)
    # A front factorises its own a unknowns, solves for the b on its boundary, and updates a triangle of those.
    a, b = T * np.array([(front.own.size, front.boundary.size) for front in tree.fronts], float).T
    flops, kept = np.sum(a**3 / 3 + a * a * b + a * b * (b + 1)), 8 * np.sum(a * (a + 1) / 2 + a * b)
    yield roofline(options, f"nested dissection, {tree.nodes:,} nodes × {T}", seconds, flops, kept)


def lattice(options):
    """Called directly, since the only public way in is a whole chain. The full size does not fit in the cache."""
    (side, T), rng = (10, 12) if options.quick else (100, 120), np.random.default_rng(0)
    cells = np.pad(np.ones((T + 1, side, side)), ((0, 1), (1, 1), (0, 1)))
    width, cells, offsets = cells[0].size, cells.ravel(), np.array([side + 1, 1, -side - 1, -1])
    sides, precision, D = np.array([0.1, 0.14, 0.2, 0.15]), 0.5 * cells, cells * (rng.random(cells.size) < 0.8)
    system, r = stencil.Lattice(0.22 * cells, sides, offsets, width, cells, precision, D), rng.normal(size=cells.size)

    def solve():
        assert stencil.smooth(system, r, np.zeros(r.size), x := np.zeros(r.size), 1e-4)
        return x

    seconds, x, _ = inside(options, solve, stencil, "smooth")
    # The kernel does not say how many iterations it took, so find which of SciPy's iterates its answer is.
    at, gaps = np.flatnonzero(cells), []
    B = sparse.diags_array([1, -0.22, *-sides], offsets=[0, -width, *offsets - width], shape=(r.size, r.size))
    B = B.tocsr()[at][:, at]
    A = 0.5 * B.T @ B + sparse.diags_array(D[at])
    # The preconditioner is each cell's own tridiagonal part, in time.
    later, lag = np.roll(precision, -width)[at], side * side
    diagonal, beside = D[at] + 0.5 + later * (0.22**2 + sides @ sides), -0.22 * later[:-lag]
    in_time = splu(sparse.diags_array([diagonal, beside, beside], offsets=[0, lag, -lag]).tocsc())
    M = LinearOperator(A.shape, in_time.solve)
    cg(A, (D * r)[at], rtol=1e-7, M=M, callback=lambda each: gaps.append(np.abs(each - x[at]).max()))
    assert min(gaps) < 1e-10
    # Setting up costs about one more. Each takes B and B' (11 flops apiece), D, two dots, three updates and two sweeps.
    # It must read five arrays of coefficients, and read and write x, the residual and the direction.
    iterations = 1 + int(np.argmin(gaps))
    task, passes = f"lattice solve, {side} × {side} cells × {T}, {iterations} iterations", at.size * (iterations + 1)
    yield roofline(options, task, seconds, 39 * passes, 88 * passes)


if __name__ == "__main__":
    columns = ["kernel", "time", "Mflop", "MB", "rate", "limit", "share"]
    run(__doc__, [machine, series, groups, banks, field, mesh, lattice], columns)
