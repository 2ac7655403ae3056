"""What dhm takes from the machine: compiled kernels, BLAS, threads, memory, executors and progress bars.

Start at `jit.py`, which has the one numba decorator.
"""
