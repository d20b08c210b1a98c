"""The replication report, generated from the ledger: a summary, and a page for each paper."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from experiments.ledger import CAUSES
from experiments.papers import PAPERS

Record = dict[str, Any]
Entries = list[Record]

STATUSES = {
    "reproduced": "The paper's own data give its numbers.",
    "reconstructed": "Its claims hold on data that we had to supply.",
    "fitted": "It agrees only through inputs that we took from the paper's results.",
    "explained": "Its numbers come out under stated readings, which are fewer than the numbers.",
    "refuted": "A claim cannot hold, by the paper's own numbers or for any data.",
    "untestable": "A claim holds for some values of a withheld input only, or rests on a tie.",
    "differs": "A claim fails, and we do not know why.",
}


def pages(entries: Entries, written: Iterable[str]) -> dict[str, str]:
    """The summary and the pages of the papers that were `written`, by their file's name."""
    found = {f"{paper}/README.md": page(paper, of_paper(entries, paper)) for paper in written}
    return {"README.md": summary(entries), **found}


def of_paper(entries: Entries, paper: str) -> Entries:
    return [entry for entry in entries if entry["paper"] == paper]


def summary(entries: Entries) -> str:
    used = {entry["status"] for entry in entries}
    return _joined(
        "# What reproduces",
        totals(entries),
        overview(entries, folder=""),
        "\n".join(f"- **{name}:** {text}" for name, text in STATUSES.items() if name in used),
        "Code computes each status. An item with failing checks takes the first of their causes in "
        "the order differs, explained, refuted, untestable. On generated data a claim must hold on "
        "four seeds in five, and a trend may have no step of over 0.02% against it. We check the "
        "papers' text and tables, and not the curves and labels of their figures. "
        "[ledger.json](ledger.json) has every check, assumption and proof, and "
        "`python -m experiments.reproduce` writes this folder.",
    )


def totals(entries: Entries) -> str:
    """Two sentences that count the results and their checks."""
    results = [entry for entry in entries if entry["status"] != "input"]
    items = Counter(e["status"] if e["status"] in CAUSES else None for e in results)
    checks = Counter(_cause(check) for entry in results for check in _counted(entry))

    def counted(counts: Counter[str | None]) -> str:
        return (
            f"{counts[None]} hold, {counts['explained']} are explained, {counts['refuted']} "
            f"refuted and {counts['untestable']} untestable, and {counts['differs']} differ"
        )

    return (
        f"Of the {items.total()} tables and figures that report a result, {counted(items)}. Of "
        f"the {checks.total()} numbers and claims that we check in them, {counted(checks)}."
    )


def overview(entries: Entries, folder: str) -> str:
    """For each paper, its tables and figures by status."""
    statuses = [status for status in STATUSES if any(e["status"] == status for e in entries)]
    rows = [
        [
            f"[{paper.authors}]({folder}{name}/README.md)",
            *(_items(e["item"] for e in own if e["status"] == status) for status in statuses),
        ]
        for name, paper in PAPERS.items()
        if (own := of_paper(entries, name))
    ]
    return markdown_table(["Paper", *map(str.capitalize, statuses)], rows)


def statuses(entries: Entries) -> str:
    """Each result of one paper, with its status and how many of its checks have each cause."""
    rows = []
    for entry in entries:
        if entry["status"] != "input":
            counts = Counter(_cause(check) or "hold" for check in _counted(entry))
            checks = ", ".join(f"{counts[c]} {c}" for c in ("hold", *CAUSES) if counts[c])
            rows.append([f"{entry['item']}: {entry['title']}", entry["status"], checks])
    return markdown_table(["Item", "Status", "Checks"], rows)


def page(name: str, entries: Entries) -> str:
    paper = PAPERS[name]
    findings = {f["title"]: f for entry in entries for f in entry["findings"]}.values()

    def sections(*causes: str) -> list[str]:
        return [_finding(f, entries) for cause in causes for f in findings if f["cause"] == cause]

    parts = {
        "What agrees": [_agreements(entries)],
        "What the paper got wrong": sections("explained", "refuted"),
        "What cannot be known": sections("untestable"),
        "What still differs": [_differences(entries)],
        "Tables and figures": [_exhibit(entry) for entry in entries],
    }
    return _joined(
        f"# {paper.authors}: {paper.subject}",
        f"{paper.data} The model is written out in `experiments/papers/{name}/model.py`, and "
        "[the summary](../README.md) defines the statuses.",
        statuses(entries),
        *(_joined(f"## {heading}", *own) for heading, own in parts.items() if any(own)),
    )


def _agreements(entries: Entries) -> str:
    lines = []
    for entry in entries:
        if agreed := [c for c in entry["checks"] if c["holds"] and c["basis"] == "independent"]:
            lines.append(f"- **{entry['item']}:** {'; '.join(map(_statement, agreed))}.")
    return "\n".join(lines)


def _differences(entries: Entries) -> str:
    return "\n".join(
        f"- **{entry['item']}:** {'; '.join(map(_statement, failed))}. {entry['note']}"
        for entry in entries
        if (failed := [check for check in _counted(entry) if _cause(check) == "differs"])
    )


def _statement(check: Record) -> str:
    if check["tolerance"] is None:
        return check["what"] + f" ({check['ours']})" * check["ours"].endswith("seeds")
    return f"{check['what']}, {_text(check['ours'])} for the published {_text(check['published'])}"


def _finding(finding: Record, entries: Entries) -> str:
    """A finding, with a row for each claim whose cause it is."""
    own = [entry for entry in entries if finding in entry["findings"]]
    items: dict[tuple[Any, ...], list[str]] = {}
    for entry in own:
        for c in _counted(entry):
            if c["finding"] == finding["title"]:
                key = c["what"], c["published"], c["witness"], c["ours"]
                items.setdefault(key, []).append(entry["item"])
    rows = [(_items(names), *key) for key, names in items.items()]
    where = _items(entry["item"] for entry in own) if rows else "this sets no item's status"
    where = f"*{finding['cause'].capitalize()}* ({where})."
    match finding["cause"]:
        case "explained":
            ours = "Corrected" if own[0]["kind"] == "reproduced" else "On our data"
            lead = f"{len(finding['evidence'])} independent numbers match, for "
            lead += f"{len(finding['inputs'])} choices."
            table = markdown_table(["Item", "Check", "Published", "So read", ours], rows)
        case "untestable":
            lead = f"Withheld: {'; '.join(finding['inputs'])}."
            shown = [
                (item, what if published == "yes" else f"{what}: {_text(published)}", ours, witness)
                for item, what, published, witness, ours in rows
            ]
            table = markdown_table(["Item", "Claim", "On our data", "Holds with"], shown)
        case _:
            lead, table = "", ""
    text = " ".join(filter(None, [where, lead, finding["text"]]))
    return _joined(f"### {finding['title']}", text, table if rows else "")


def _exhibit(entry: Record) -> str:
    names = [Path(file).name for file in entry["files"]]
    links = ", ".join(f"[{Path(name).suffix[1:]}]({name})" for name in names)
    caption = f"**{entry['item']}:** {entry['title']} ({links}). {entry['note']}".strip()
    if names[0].endswith(".png"):
        return f'<img src="{names[0]}" alt="{entry["item"]}" width="760">\n\n{caption}'
    return caption


def _counted(entry: Record) -> list[Record]:
    return [check for check in entry["checks"] if check.get("basis") != "ours"]


def _cause(check: Record) -> str | None:
    # A ledger that was stored before causes were recorded has none.
    return None if check["holds"] else check.get("cause", "differs")


def _items(names: Iterable[str]) -> str:
    """Such as `Table 6; Figures 9, 12`."""
    names, parts = list(dict.fromkeys(names)), []
    for kind in ("Table", "Figure"):
        if numbers := [n.split()[1] for n in names if re.fullmatch(rf"{kind} \d+", n)]:
            parts.append(f"{kind}{'s' * (len(numbers) > 1)} {', '.join(numbers)}")
    return "; ".join(parts + [name for name in names if not name[-1].isdigit()])


def _joined(*parts: str) -> str:
    return "\n\n".join(part.strip() for part in parts if part) + "\n"


def _text(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    return f"{cell:,.7g}" if isinstance(cell, float | int) else str(cell).replace("|", "\\|")


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(map(_text, line))} |" for line in lines)
