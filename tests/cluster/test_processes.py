"""Small versions of benchmarks/cluster_auto.py, on worker processes of their own."""

import sys

import numpy as np
import pandas as pd
import pytest

import dhm

pytest.importorskip("distributed")
bench = pytest.importorskip("benchmarks.cluster_auto")
pytestmark = [pytest.mark.calibration, pytest.mark.skipif(sys.platform == "win32", reason="it kills by signals")]


@pytest.fixture(scope="module")
def client():
    with bench.two_workers() as client:
        yield client


def test_a_fit_that_loses_a_worker_is_the_fit_on_one_machine(client):
    rows = pd.concat(bench.block(i, 600, 0, bench.MONTHS) for i in range(4))
    expected = bench.results(bench.MODEL.fit(rows, seed=0))
    np.testing.assert_allclose(bench.with_a_worker_killed(client, 4, 600), expected, rtol=1e-4)


def test_a_killed_save_leaves_the_old_fit_whole_and_the_next_save_clears_up(client, tmp_path):
    (fit := bench.MODEL.fit(bench.shops(6, 400), seed=0, executor=client)).save(tmp_path)
    old = set(tmp_path.glob("parts-*"))
    assert 0 < bench.kill_a_save(tmp_path, 6, 400) < 6
    (abandoned,) = set(tmp_path.glob("parts-*")) - old
    loaded = dhm.load(tmp_path, executor=client)
    loaded.save(tmp_path)
    assert not abandoned.exists()
    # With every worker's memory lost, the loaded fit must read the edition that it has just replaced.
    for nanny in client.cluster.workers.values():
        client.cluster.sync(nanny.restart)
    np.testing.assert_array_equal(bench.results(loaded, client), bench.results(fit, client))
