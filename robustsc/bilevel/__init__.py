"""Leader-follower problems, from two ordinary cvxpy problems."""

from robustsc.bilevel.api import solve
from robustsc.bilevel.mibs import read_mibs
from robustsc.solvers.core.certificate import BilevelCertificate

__all__ = ["BilevelCertificate", "read_mibs", "solve"]
