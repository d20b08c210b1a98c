"""Leader-follower problems, from two ordinary cvxpy problems."""

from robustsc.bilevel.api import solve
from robustsc.solvers.core.certificate import BilevelCertificate

__all__ = ["BilevelCertificate", "solve"]
