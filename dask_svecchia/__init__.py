"""Fast emulation of computer models with the scaled Vecchia Gaussian process."""

import lazy_loader

from dask_svecchia.version import __version__ as __version__

# The names in __init__.pyi are imported on first use, so that the command starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
