"""The only code that talks to solvers."""

from robustsc.solvers.core.certificate import Certificate
from robustsc.solvers.dispatch import solve
from robustsc.solvers.exporting import export
from robustsc.solvers.user_models import ModelResult

__all__ = ["Certificate", "ModelResult", "export", "solve"]
