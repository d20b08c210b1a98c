"""Supply-chain design under uncertain demand, disruptions and competitors, with cvxpy."""

import lazy_loader

# Names load on first use, so that `robustsc --help` does not wait for cvxpy.
# They are listed in `__init__.pyi`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
