"""Figures, tables and HTML pages, made from results."""

import lazy_loader

# Names load on first use, so that a page does not wait for Matplotlib.
# They are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
