"""Leader-follower problems, from two ordinary cvxpy problems."""

from robustsc.bilevel.solving import solve
from robustsc.solvers.certificate import BilevelCertificate

__all__ = ["BilevelCertificate", "solve"]
