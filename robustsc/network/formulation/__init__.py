"""The model in cvxpy."""
