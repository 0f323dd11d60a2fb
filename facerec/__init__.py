"""Face recognition by sparse representation over a gallery, and libraries of photos."""

import lazy_loader

# The names are in the stub beside this file. Each loads at its first use, so `--help` is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
