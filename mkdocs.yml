site_name: robustsc
theme:
  name: material
  font: false
exclude_docs: generate.py
nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - your-workbook.md
  - Guides:
      - risk.md
      - planning.md
      - analysis.md
      - report.md
      - robust.md
      - own-models.md
      - papers.md
      - extending.md
  - Explanation:
      - network.md
      - games.md
      - methods.md
      - performance.md
      - architecture.md
  - Reference:
      - tables.md
      - files.md
      - command-line.md
      - options.md
      - limits.md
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
