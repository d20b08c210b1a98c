"""The only code that imports cvxpy's submodules, or touches what it does not document.

`reader` puts every model into one form, by the table in `atoms`. `compiler`, `parametric` and
`biaffine_reader` turn that form into matrices. `evaluation` and `last_check` use none of them.
"""
