"""Methods for mixed-integer programs that go beyond one call of a solver."""
