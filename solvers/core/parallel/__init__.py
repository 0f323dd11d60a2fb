"""Threads: the pool, the limit on BLAS, the number of cores, and Ctrl-C."""
