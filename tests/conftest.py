"""What `make test` runs, and what it leaves to `make calibrate`.

A test marked `calibration` runs only in the second. A sweep marked `quick(...)` keeps some cases in the first: those
whose ids are given, or one in `every`. Property tests run in both, with a quarter of their examples in the first.
"""

import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# The oracles' many small solves crawl when BLAS threads wait for the core that the other worker has.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SEEDED = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=10, **SEEDED)
settings.register_profile("thorough", max_examples=40, **SEEDED)
settings.load_profile("quick")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """Mark as `calibration` the cases that a `quick` mark leaves out."""
    cases = yield
    if isinstance(cases, list) and cases and (quick := cases[0].get_closest_marker("quick")):
        by_id = {case.callspec.id: case for case in cases}
        kept = set(quick.args or list(by_id)[:: quick.kwargs["every"]])
        assert kept <= by_id.keys(), f"{name} has no case {kept - by_id.keys()}"
        for left in by_id.keys() - kept:
            by_id[left].add_marker("calibration")
    return cases


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.collect()
    gc.freeze()
