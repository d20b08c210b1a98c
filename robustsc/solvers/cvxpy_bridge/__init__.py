"""The interface to cvxpy: the only code that uses its submodules or undocumented parts.

`reader` puts every model into one normal form, using the table in `atoms`. `compiler`, `parametric`
and `biaffine_reader` turn that form into matrices. `evaluation` and `last_check` use none of these
modules, so they can check a solution independently.
"""
