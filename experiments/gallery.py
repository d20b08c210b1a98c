"""The README of the output folder, generated from the ledger."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

PAPERS = {
    "qiu_wang": "Qiu and Wang",
    "mohammaddust": "Mohammaddust et al.",
    "golpira": "Golpîra",
    "ghavamifar": "Ghavamifar and Makui",
    "ghomi_avili": "Ghomi-Avili et al.",
}
STATUSES = {
    "reproduced": "Stated data give the published numbers, within a stated tolerance.",
    "reconstructed": (
        "The paper withholds inputs. It is rebuilt on documented ones, and its claim holds."
    ),
    "fitted": "It agrees, but only through inputs that we took from the paper's results.",
    "differs": "A number or claim does not hold. The note says by how much and, where known, why.",
    "input": "Data, a diagram of the model or a measurement of our own. It tests no claim.",
}
BASES = {
    "independent": "The paper states it, and none of our inputs was chosen with it in view.",
    "fitted": "It follows from an input or a reading that we chose with the result in view.",
    "ours": "The paper makes no such claim. It changes no status.",
}
OMITTED = {"mohammaddust": "Tables 1 and 2 are surveys of the literature, and are skipped."}


def gallery(entries: list[dict[str, Any]], folder: Path) -> str:
    papers = {name: own for name in PAPERS if (own := [e for e in entries if e["paper"] == name])}
    counts = {name: Counter(entry["status"] for entry in own) for name, own in papers.items()}
    parts = [
        "# The papers' tables and figures",
        "`python -m experiments.reproduce` writes this folder. Each status is computed from the "
        "checks in `ledger.json`. A claim that is tested on generated data stands if it holds on "
        "four seeds in five. A trend holds if no step goes against it and the last value is beyond "
        "the first, each by more than 0.02% of the series' size.",
        markdown_table(["Basis of a check", "Meaning"], [[f"`{k}`", v] for k, v in BASES.items()]),
        markdown_table(["Status", "Meaning"], [[f"`{k}`", v] for k, v in STATUSES.items()]),
        markdown_table(
            ["Paper", *STATUSES],
            [[PAPERS[n], *(c[s] for s in STATUSES)] for n, c in counts.items()],
        ),
    ]
    for name, own in papers.items():
        parts += [f"## {PAPERS[name]}", OMITTED.get(name, "")]
        for entry in own:
            parts += _section(entry, folder)
    return "\n\n".join(filter(None, parts)) + "\n"


def _section(entry: dict[str, Any], folder: Path) -> list[str]:
    links = ", ".join(f"[{Path(file).suffix[1:]}]({file})" for file in entry["files"])
    parts = [
        f"### {entry['item']}: {entry['title']}",
        f"`{entry['status']}` ({links}). {entry['note']}".strip(),
    ]
    first = entry["files"][0]
    if first.endswith(".png"):
        parts.append(f'<img src="{first}" alt="{entry["item"]}" width="640">')
    elif (folder / first).exists():
        frame = pd.read_csv(folder / first, keep_default_na=False, na_values=[""])
        parts.append(markdown_table(list(frame), frame.astype(object).to_numpy().tolist()))
    if entry.get("assumptions"):
        parts.append("It assumes:\n\n" + "\n".join(f"- {each}" for each in entry["assumptions"]))
    if entry["checks"]:
        rows = [
            [
                c["what"],
                c.get("basis"),
                c["published"],
                c["ours"],
                c["tolerance"],
                "yes" if c["holds"] else "**no**",
            ]
            for c in entry["checks"]
        ]
        parts.append(
            markdown_table(["Check", "Basis", "Published", "Ours", "Tolerance", "Holds"], rows)
        )
    return parts


def markdown_table(headings: list[str], rows: list[list[Any]]) -> str:
    def text(cell: Any) -> str:
        if cell is None or cell != cell:
            return ""
        return f"{cell:,.7g}" if isinstance(cell, float) else str(cell).replace("|", "\\|")

    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)
