"""Regularize rough sources by projection in negative Sobolev norms, and solve PDEs with them.

``__init__.pyi`` lists the public names. They are imported on first use, so that the command line can
answer without loading Firedrake.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
