"""Bytes on the wire for one iteration of a pooled fit, on two workers over loopback. See docs/cluster.md."""

import gc
import time
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from distributed.comm.tcp import TCP

import dhm
from dhm.cluster.history import DistributedHistory
from dhm.cluster.scaling import data_scales
from dhm.design.parameter_space import ParameterSpace
from dhm.inference.target import Target

PERIODS, REPEATS = 60, 2
CASES = [(400, 0, 2), (4_000, 0, 2), (400, 8, 2), (4_000, 8, 2), (4_000, 8, 8)]  # series, regions, partitions


def count_writes():
    """From now on, add up what this process writes to Dask's sockets."""
    import distributed.comm.tcp as tcp

    write, tcp.TCP.written = tcp.TCP.write, 0

    async def counted(self, *arguments, **options):
        size = await write(self, *arguments, **options)
        tcp.TCP.written += size
        return size

    tcp.TCP.write = counted


def spent(client):
    """The bytes written by all processes, and the workers' processor seconds."""
    workers = np.sum(list(client.run(lambda: (TCP.written, time.process_time())).values()), axis=0)
    return workers + [TCP.written, 0.0]


def rows(first, count, regions):
    series, t = np.indices((count, PERIODS)).reshape(2, -1) + np.array([[first], [0]])
    y = np.random.default_rng(first).gamma(20, 1 + series % 7)
    return pd.DataFrame({"series": series, "region": series % max(regions, 1), "t": t, "y": y})


def prepared(client, series, regions, partitions):
    each = series // partitions
    frame = dd.from_map(rows, range(0, series, each), args=[each, regions], meta=rows(0, 1, regions)[:0])
    groups = ["region"] * bool(regions)
    model = dhm.models.panel("y", time="t", series="series", groups=groups, period=12, transform="sqrt")
    history = DistributedHistory.read(model._spec, frame, client)
    space = ParameterSpace.of(history, data_scales(history))
    target = Target(space, history.obs, None)
    target.with_gradient(space.start())
    return target


def held(client, series, *case):
    """The bytes that the workers keep for each row. Tracing is slow, so it has a run of its own."""
    client.run(tracemalloc.start)
    target = prepared(client, series, *case)
    client.run(gc.collect)
    size = sum(now for now, _ in client.run(tracemalloc.get_traced_memory).values())
    del target
    return size / (series * PERIODS)


def measure(client, series, regions, partitions):
    target = prepared(client, series, regions, partitions)
    space, found = target.space, {"series": series, "regions": regions, "parts": partitions}
    found["signals"] = target.obs.signals
    for name, evaluate in (("likelihood", target.at), ("gradient", target.with_gradient)):
        before = spent(client)
        for _ in range(REPEATS):
            evaluate(space.start())
        size, seconds = (spent(client) - before) / REPEATS
        found |= {f"{name} MB": size / 1e6, f"{name} s": seconds}
    return found


if __name__ == "__main__":
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        count_writes()
        client.run(count_writes)
        for case in CASES:
            print(", ".join(f"{name} {value:.4g}" for name, value in measure(client, *case).items()), flush=True)
        print(f"bytes held for each row {held(client, 10_000, 8, 2):.0f}")
