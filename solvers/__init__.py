"""Sparse-coding solvers: arrays in, codes out.

Each takes a dictionary `A` of shape (n, m), atoms as columns, and one signal (n,) or a batch
(n, p), and returns a `Result`. A solver's module loads when its name is first used.
"""

import lazy_loader

# The names are in the stub beside this file. Each loads at its first use, so `--help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
