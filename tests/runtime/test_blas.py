import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from dhm.runtime import blas
from dhm.runtime.machine import in_parallel, serial_blas


class Own(threading.local):
    count = 4


def openmp():
    own = Own()
    code = SimpleNamespace(
        omp_get_max_threads=lambda: own.count, omp_set_num_threads=lambda n: setattr(own, "count", n)
    )
    return SimpleNamespace(dynlib=code, user_api="blas", internal_api="openblas", threading_layer="openmp"), own


def mkl():
    def swap(count):
        before, own.count = own.count, count
        return before

    own = Own()
    return SimpleNamespace(dynlib=SimpleNamespace(MKL_Set_Num_Threads_Local=swap)), own


@pytest.fixture(params=[openmp, mkl])
def own(request, monkeypatch):
    """A stand-in for a BLAS whose limit is for each thread."""
    library, own = request.param()
    monkeypatch.setattr(blas.sys, "platform", "linux")
    monkeypatch.setattr(blas, "_limits", lambda: [blas._limit_of(library)])
    return own


@pytest.fixture
def others():
    """Two threads that stay alive. Each runs a function and gives its result."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(2)]
        yield [lambda *call, pool=pool: pool.submit(*call).result() for pool in pools]


def now():
    return {found["num_threads"] for found in threadpoolctl.threadpool_info() if found["user_api"] == "blas"}


@pytest.fixture
def two():
    """The real BLAS, which the user holds at two threads."""
    blas._limits()
    if any(limit.per_thread for limit in blas._limits()) or not now():
        pytest.skip("needs a BLAS with one limit for the process")
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


def test_every_blas_in_the_wheels_is_found():
    import scipy

    names = [library.show_config("dicts")["Build Dependencies"]["blas"]["name"] for library in (np, scipy)]
    assert len(blas._limits()) >= names.count("scipy-openblas")


def test_any_thread_can_hold_the_limit_that_another_has_set(two, others):
    inside = serial_blas()(now)
    assert (inside(), others[0](inside), others[1](inside), now()) == ({1}, {1}, {1}, {2})
    with threadpoolctl.threadpool_limits(1, "blas"):
        assert now() == {1}


def test_the_last_of_overlapping_calls_restores_the_users_limit(two, others):
    calls = [serial_blas(), serial_blas()]
    for run, call in zip(others, calls, strict=True):
        run(call.__enter__)
    for run, call, expected in zip(others, calls, (1, 2), strict=True):
        run(call.__exit__, None, None, None)
        assert now() == {expected}


@pytest.mark.parametrize("threads", ["1", "2"])
def test_pool_workers_hold_their_own_limit(own, monkeypatch, threads):
    monkeypatch.setenv("DHM_THREADS", threads)
    assert list(in_parallel(lambda _: own.count, range(5))) == [1] * 5 and own.count == 4


def test_each_thread_gets_its_own_limit_back(own, others):
    others[0](setattr, own, "count", 3)
    with serial_blas():
        with serial_blas():
            assert others[0](serial_blas()(lambda: own.count)) == 1
        assert (own.count, others[0](lambda: own.count)) == (1, 3)
    assert own.count == 4


def test_a_call_that_ends_in_another_thread_leaves_that_one_alone(own, others):
    others[0](setattr, own, "count", 3)
    (call := serial_blas()).__enter__()
    others[0](call.__exit__, None, None, None)
    serial_blas()(int)()
    assert (own.count, others[0](lambda: own.count)) == (4, 3)
