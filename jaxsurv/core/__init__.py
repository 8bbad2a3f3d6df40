"""The estimators as pure JAX functions.

The public names are listed in ``__init__.pyi``, and load on first use. The modules are private.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
