"""The tolerances and thresholds that several methods share, each with its reason."""

# The relative gap at which a plan counts as optimal. It is the default of HiGHS, CPLEX and Gurobi.
DEFAULT_GAP = 1e-4
# Solvers work to about this relative precision, so no smaller gap can be asked of them.
PRECISION = 1e-6
# The least divisor of a relative gap, as a share of the objective's typical magnitude. It keeps the
# gap finite for an objective near zero.
LEAST_SIZE = 1e-3
# A row may be broken by this share of its terms, which is the solvers' own default tolerance.
FEASIBILITY_TOLERANCE = 1e-6
# A column this close to an integer counts as integer, as it does in HiGHS and SCIP.
INTEGRALITY_TOLERANCE = 1e-6
# Modellers write "never" as a huge cost, and "no limit" as a huge capacity. A number this many
# times the ordinary ones of its kind is taken for such a stand-in, and is ignored in choosing
# scaling factors. It is a power of two, so that dividing by it is exact.
PROHIBITIVE = 1024.0
# After scaling, amounts are near one. No plan would reach a bound beyond this, so such a bound is
# taken to mean "unlimited".
UNLIMITED = 1e6
