"""The only code that talks to solvers."""

from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.dispatch import solve
from robustsc.solvers.exporting import export

__all__ = ["Certificate", "export", "solve"]
