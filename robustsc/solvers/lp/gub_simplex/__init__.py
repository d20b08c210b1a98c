"""A dual simplex method for linear programs in which most rows are small knapsacks.

Numba compiles it, and takes half a second to load. So it is imported only once it is needed.
"""
