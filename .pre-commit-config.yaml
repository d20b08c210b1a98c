# The hooks run the tools in .venv, so that they have the versions that `make lint` has.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, pyi, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(robustsc|experiments)/
        pass_filenames: false
      - id: import-linter
        name: order of imports
        entry: .venv/bin/lint-imports
        language: system
        files: ^(robustsc/|pyproject\.toml)
        pass_filenames: false
