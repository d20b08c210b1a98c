"""Write the pages that follow from the code. `make docs` runs this, and a test holds them to it."""

from pathlib import Path

import click

import robustsc as rs
from robustsc.cli import main


def tables() -> str:
    models = rs.Network, rs.games.Opportunistic, rs.games.Resellers, rs.games.ClosedLoop
    return "\n\n".join(
        [
            "# Tables",
            "Each table is a CSV file, a sheet or a DataFrame; [Files](files.md) says how they "
            "are read. Bold columns need a value in every row. This page is generated from the "
            "schemas.",
            *(f"## {model.__name__}\n\n{model.explain()}" for model in models),
        ]
    )


def command_line() -> str:
    top = click.Context(main, info_name="robustsc", terminal_width=96, **main.context_settings)
    parts = ["# The command line", f"```text\n{main.get_help(top)}\n```", INTRODUCTION]
    for name, command in main.commands.items():
        context = click.Context(command, top, info_name=name)
        parts += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)


INTRODUCTION = """\
`design --json` prints the certificate's fields, `sense` (`profit` or `cost`), `open`, and
`scenario_values` (attainable, fixed costs included). It adds `worst_case`, `sampling`, `reading`
and `conflicts` where there are any, and `foresight` or `demand_tail` where a paper's reading was
asked for. Warnings, and progress in a terminal, go to standard
error. `--out` writes the files that its help names, such as a [page](report.md). It replaces its
own earlier files, refuses to write into an input, and saves the answer first, in case
[a write fails](files.md#when-a-write-fails).
`init`, `check` and `design` take [the games](games.md) too.

```sh
robustsc init network.xlsx
robustsc check network.xlsx
robustsc design network.xlsx --risk cvar:0.9 --ambiguity ellipsoid:0.02 --out plan
robustsc stress network.xlsx plan
robustsc reverse-stress network.xlsx plan --service 0.5
robustsc exposure bikes --out outages
robustsc design gear-pin --lead-time 1400 --without pooling --json
```"""
PAGES = {"tables.md": tables, "command-line.md": command_line}

if __name__ == "__main__":
    for name, page in PAGES.items():
        rs.tables.write_text(Path(__file__).parent / name, page() + "\n")
