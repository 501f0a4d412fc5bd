"""Benchmarks, each run with ``python -m tests.benchmarks.<name>``."""

import os

# Idle BLAS threads spin, which CPU time would count.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

UNITS = ("pixel", "line")
