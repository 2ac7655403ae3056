import pytest

from dhm.runtime.machine import serial_blas


@pytest.fixture(autouse=True)
def one_thread():
    """The oracles' many small solves crawl when BLAS threads wait for a busy core."""
    with serial_blas():
        yield
