"""Chirp (polynomial-phase) estimation and phase tracking in noise, on JAX.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line answers `--help` and reads files without loading JAX.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
