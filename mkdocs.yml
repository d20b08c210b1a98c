site_name: robustsc
theme:
  name: material
  font: false
exclude_docs: generate.py
nav:
  - index.md
  - your-workbook.md
  - tables.md
  - files.md
  - risk.md
  - network.md
  - planning.md
  - analysis.md
  - report.md
  - robust.md
  - own-models.md
  - games.md
  - papers.md
  - methods.md
  - command-line.md
  - limits.md
  - performance.md
  - architecture.md
  - api.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            inherited_members: true
            show_root_heading: true
            show_source: false
extra_css:
  - assets/tables.css
