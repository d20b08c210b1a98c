"""A dual simplex method for linear programs with generalised upper bounds (GUB).

It suits programs in which most rows are small knapsacks that share no column. Numba compiles the
method and takes half a second to load, so this package is imported only once it is needed.
"""
