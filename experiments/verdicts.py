"""What the README and the notebooks say of the ledger: `python -m experiments.verdicts`."""

import json
import re
from pathlib import Path
from typing import Any

import robustsc as rs
from experiments.gallery import PAPERS, STATUSES, markdown_table

Entries = list[dict[str, Any]]

ROOT = Path(__file__).parents[1]
_START, _END = "<!-- verdicts -->", "<!-- end of verdicts -->"
_RESULTS = [status for status in STATUSES if status != "input"]


def overview(entries: Entries) -> str:
    """For each paper, its tables and figures by status."""
    rows = [
        [
            title,
            *(
                _items([e for e in entries if (e["paper"], e["status"]) == (paper, status)])
                for status in _RESULTS
            ),
        ]
        for paper, title in PAPERS.items()
    ]
    return markdown_table(["Paper", *map(str.capitalize, _RESULTS)], rows)


def of_paper(entries: Entries, paper: str) -> str:
    """Each result's status, with the paper's claims that do not hold."""
    rows = [
        [
            f"{entry['item']}: {entry['title']}",
            entry["status"],
            "; ".join(
                c["what"] for c in entry["checks"] if not c["holds"] and c["basis"] != "ours"
            ),
        ]
        for entry in entries
        if entry["paper"] == paper and entry["status"] != "input"
    ]
    table = markdown_table(["Item", "Status", "What does not hold"], rows)
    link = "[The ledger](../paper_figures/README.md) has every check and assumption."
    return f"## The ledger's verdicts\n\n{table}\n\n{link}"


def pages() -> dict[Path, str]:
    """The README and each paper's notebook, as they should be."""
    entries = json.loads((ROOT / "paper_figures/ledger.json").read_bytes())
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    before, after = readme[: readme.index(_START)], readme[readme.index(_END) :]
    found = {ROOT / "README.md": f"{before}{_START}\n\n{overview(entries)}\n\n{after}"}
    for paper in PAPERS:
        (path,) = ROOT.glob(f"notebooks/*_{paper}.ipynb")
        notebook = json.loads(path.read_bytes())
        source = of_paper(entries, paper).splitlines(keepends=True)
        cell = {"cell_type": "markdown", "id": "verdicts", "metadata": {}, "source": source}
        notebook["cells"] = [*(c for c in notebook["cells"] if c.get("id") != "verdicts"), cell]
        found[path] = json.dumps(notebook, indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    return found


def _items(entries: Entries) -> str:
    parts = []
    for kind in ("Table", "Figure"):
        found = [re.fullmatch(rf"{kind} (\d+)", entry["item"]) for entry in entries]
        if numbers := [each[1] for each in found if each]:
            parts.append(f"{kind}{'s' * (len(numbers) > 1)} {', '.join(numbers)}")
    return "; ".join(parts)


if __name__ == "__main__":
    for page, text in pages().items():
        rs.tables.write_text(page, text)
