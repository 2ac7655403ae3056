"""`models.auto` on two worker processes over loopback: at scale, and with processes killed. See docs/cluster.md."""

import gc
import multiprocessing
import os
import signal
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster, SchedulerPlugin

import dhm
from benchmarks.harness import run
from dhm.ensemble.auto import pooling

MONTHS, REGIONS, WORKER_GIGABYTES = 48, 50, 2.5
MODEL = dhm.models.auto("sales", time="month", series="shop", groups="region")


def block(number, size, begin, end):
    """Some months of one block of shops: a shared season, a walk for each region and each shop, and noise."""
    shape, rng = (MONTHS + 1, size), np.random.default_rng([1, number])
    t, shop = np.indices(shape)
    shop += number * size
    logs = np.random.default_rng(0).normal(0, 0.02, (MONTHS + 1, REGIONS)).cumsum(axis=0)[t, shop % REGIONS]
    logs += rng.normal(4, 1, size) + rng.normal(0, 0.03, shape).cumsum(axis=0) + rng.normal(0, 0.1, shape)
    t, shop, sales = (own[begin:end].ravel() for own in (t, shop, np.exp(logs + 0.2 * np.sin(np.pi * t / 6))))
    month = pd.date_range("2020", periods=MONTHS + 1, freq="MS")[t]
    return pd.DataFrame({"month": month, "shop": shop, "region": shop % REGIONS, "sales": sales})


def shops(blocks, size, begin=0, end=MONTHS):
    """A Dask frame whose workers make its partitions."""
    return dd.from_map(block, range(blocks), args=[size, begin, end], meta=block(0, 1, 0, 0))


@contextmanager
def two_workers():
    """Each has one thread, and spills to a temporary folder what its memory limit does not hold."""
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": WORKER_GIGABYTES * 1e9, "silence_logs": 50}
    # Without a dashboard the scheduler still serves its health, by default on a fixed port.
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        tempfile.TemporaryDirectory() as spill,
        LocalCluster(**options, **local, local_directory=spill) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Meter(threading.Thread):
    """The processor time and the peak resident memory of this process and those that it started."""

    def __init__(self):
        super().__init__(daemon=True)
        self.seconds, self.peak, self.own, self.done = {}, 0, 0, threading.Event()

    def sample(self):
        resident = {}
        for process in (own := psutil.Process(), *own.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                resident[process.pid], self.seconds[process.pid] = (
                    process.memory_info().rss,
                    sum(process.cpu_times()[:2]),
                )
        self.peak, self.own = max(self.peak, sum(resident.values())), max(self.own, resident[own.pid])
        return sum(list(self.seconds.values()))

    def run(self):
        while not self.done.wait(0.25):
            self.sample()

    def measure(self, job):
        """A job's result, and its cost in words."""
        self.peak = self.own = 0
        before, start, result = self.sample(), time.perf_counter(), job()
        cost = f"{self.sample() - before:.0f} CPU s, {time.perf_counter() - start:.0f} s by the clock"
        return result, f"{cost}; peak {self.peak / 1e9:.1f} GB, of which the driver {self.own / 1e9:.1f}"


def million(options):
    """A night's work after a first fit. Each result is dropped once the next has been made from it."""
    blocks, size = (3, 1000) if options.quick else (50, 20_000)
    with two_workers() as client, tempfile.TemporaryDirectory() as folder:
        MODEL.fit(shops(2, 1100), executor=client).forecast(1).aggregate()  # compiles
        (meter := Meter()).start()
        workers = set(client.run(os.getpid).values())
        fit, cost = meter.measure(lambda: MODEL.fit(shops(blocks, size), seed=0, executor=client))
        yield f"fit {blocks * size:,} series × {MONTHS} months, in {blocks} partitions", cost
        cost = meter.measure(lambda: fit.save(folder))[1]
        yield f"save {sum(own.stat().st_size for own in Path(folder).glob('*/*')) / 1e9:.1f} GB", cost
        fit = None
        fit, cost = meter.measure(lambda: dhm.load(folder, executor=client))
        yield "load", cost
        fit, cost = meter.measure(lambda: fit.update(shops(blocks, size, MONTHS, MONTHS + 1)))
        yield "update with a month", cost

        def forecast():
            found = fit.forecast(12)
            frame = found.to_frame(quantiles=[0.99])
            return found, client.compute((frame["q0.99"] > frame["median"]).sum()).result()

        (found, rows), cost = meter.measure(forecast)
        yield f"forecast {rows:,} rows, with quantiles", cost
        totals, cost = meter.measure(lambda: found.aggregate("region").to_frame())
        yield f"{len(totals)} totals of regions", cost
        meter.done.set()
        yield "workers restarted for passing their limit", len(workers - set(client.run(os.getpid).values()))
        # Dask gives a worker only seconds to close, which may be too few to delete gigabytes that it has spilled.
        fit = found = None
        gc.collect()
        deadline = time.monotonic() + 60
        while any(client.run(lambda dask_worker: len(dask_worker.data)).values()) and time.monotonic() < deadline:
            time.sleep(0.2)


class AtFirst(SchedulerPlugin):
    """Calls a function with the worker's address, as soon as one task of some kind has finished."""

    def __init__(self, kind, act):
        self.kind, self.act, self.acted = kind, act, False

    def transition(self, key, start, finish, *_, worker=None, **__):
        if not self.acted and (start, finish) == ("processing", "memory") and str(key).startswith(self.kind):
            self.acted = True
            self.act(worker)


def results(fit, client=None):
    """Each series' forecast, and the regions' totals, as one array."""
    frame = (forecast := fit.forecast(3)).to_frame()
    frame = (frame if client is None else client.compute(frame).result()).sort_values(["shop", "month"])
    return np.vstack([own.loc[:, "mean":] for own in (frame, forecast.aggregate("region").to_frame())])


def with_a_worker_killed(client, blocks, size):
    """The `results` of a fit that lost a worker, just after that had finished a partition's long pass."""
    pids, killed = client.run(os.getpid), []

    def kill(worker):
        killed.append(pids[worker])
        os.kill(killed[0], signal.SIGKILL)

    client.cluster.scheduler.add_plugin(AtFirst("absorbed", kill))
    found = results(MODEL.fit(shops(blocks, size), seed=0, executor=client), client)
    assert killed and killed[0] not in client.run(os.getpid).values()
    return found


def lost_worker(options):
    blocks, size = (4, 700) if options.quick else (8, 5000)
    with two_workers() as client:
        calm = results(MODEL.fit(shops(blocks, size), seed=0, executor=client), client)
        found = with_a_worker_killed(client, blocks, size)
    whole = results(MODEL.fit(pd.concat(block(i, size, 0, MONTHS) for i in range(blocks)), seed=0))
    for name, other in (("a fit that lost no worker", calm), ("one machine", whole)):
        yield (
            f"{blocks * size:,} series with a worker killed, against {name}",
            f"at most {np.abs(found / other - 1).max():.1g} of a value apart",
        )


def _doomed_night(folder, blocks, size, scratch):
    """A nightly job that kills itself and its workers when the first part has been written."""
    os.setsid()  # so that its group of processes has no others
    tempfile.tempdir = scratch
    with two_workers() as client:
        fit = dhm.load(folder, executor=client).update(shops(blocks, size, MONTHS, MONTHS + 1))
        client.cluster.scheduler.add_plugin(AtFirst("write", lambda _: os.killpg(os.getpid(), signal.SIGKILL)))
        fit.save(folder)


def kill_a_save(folder, blocks, size):
    """Run that job on a saved fit. Returns how many whole parts it left."""
    before = set(Path(folder).glob("*/*.dhm"))
    with tempfile.TemporaryDirectory() as scratch:
        job = multiprocessing.get_context("spawn").Process(target=_doomed_night, args=(folder, blocks, size, scratch))
        job.start()
        job.join()
    assert job.exitcode == -signal.SIGKILL
    return len(set(Path(folder).glob("*/*.dhm")) - before)


def killed_save(options):
    blocks, size = 6, 500
    with two_workers() as client, tempfile.TemporaryDirectory() as folder:
        (fit := MODEL.fit(shops(blocks, size), seed=0, executor=client)).save(folder)
        left = kill_a_save(folder, blocks, size)
        same = np.array_equal(results(dhm.load(folder, executor=client), client), results(fit, client))
    yield (
        f"a save killed after {left} of {blocks} parts",
        "the old fit loads, with " + ("the same" if same else "OTHER") + " forecasts",
    )


def voters(options):
    """What it costs in accuracy that only a sample of the series votes. This needs no cluster."""
    rows, losses = block(0, 3000 if options.quick else 10_000, 0, MONTHS), []
    past, later = rows[rows.month < "2023"], rows[rows.month >= "2023"]
    for count in (pooling.VOTERS, len(rows)):
        with patch.object(pooling, "VOTERS", count):
            found = MODEL.fit(past, seed=0).forecast(12).to_frame().merge(later, on=["month", "shop"])
        covered = found.sales.between(found.lower, found.upper).mean()
        losses.append(f"{np.abs(np.log(found['median'] / found.sales)).mean():.4f}, covering {covered:.1%}")
    yield f"mean absolute log error of {rows.shop.nunique():,} series", "{} with voters; {} if all vote".format(*losses)


if __name__ == "__main__":
    run(__doc__, [voters, lost_worker, killed_save, million], ["task", "result"])
