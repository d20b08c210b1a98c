"""What the README and the notebooks take from the ledger and from the papers' models.

`python -m experiments.verdicts` copies it there.
"""

import json
from pathlib import Path

import robustsc as rs
from experiments import report
from experiments.papers import PAPERS

ROOT = Path(__file__).parents[1]
_START, _END = "<!-- verdicts -->", "<!-- end of verdicts -->"


def pages() -> dict[Path, str]:
    """The README and each paper's notebook, as they should be."""
    entries = json.loads((ROOT / "paper_figures/ledger.json").read_bytes())
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    before, after = readme[: readme.index(_START)], readme[readme.index(_END) :]
    verdicts = f"{report.totals(entries)}\n\n{report.overview(entries, 'paper_figures/')}"
    found = {ROOT / "README.md": f"{before}{_START}\n\n{verdicts}\n\n{after}"}
    for paper in PAPERS:
        (path,) = ROOT.glob(f"notebooks/*_{paper}.ipynb")
        sources = {
            "model": (ROOT / f"experiments/papers/{paper}/model.py").read_text(encoding="utf-8"),
            "verdicts": f"## What reproduces\n\n{report.statuses(report.of_paper(entries, paper))}"
            f"\n\n[The report](../paper_figures/{paper}/README.md) gives the reasons.",
        }
        notebook = json.loads(path.read_bytes())
        for cell in notebook["cells"]:
            if cell["id"] in sources:
                cell["source"] = sources[cell["id"]].rstrip().splitlines(keepends=True)
        found[path] = json.dumps(notebook, indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    return found


if __name__ == "__main__":
    for page, text in pages().items():
        rs.tables.write_text(page, text)
