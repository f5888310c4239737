"""Design chemical short-range order in alloys.

The public names are listed in ``__init__.pyi``. They are imported lazily, so torch and the optional dependencies load
only when needed.
"""

import lazy_loader

from sroase.core.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
