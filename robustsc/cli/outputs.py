"""Which files a command may replace: only those that one of them wrote."""

import re
import zipfile
from pathlib import Path

from robustsc._files import SIGNATURE

_ENDS = 4096
# Found near the start or the end of each kind of text file.
_MARKS = {
    ".json": rb'^\{"format": "robustsc"',
    ".html": rb"Fingerprint of the input: [0-9a-f]{64}",
    ".csv": rb"^(.*,objective,[a-z,]*,sd,spending,status|\w+,(profit|cost)),gap,open\n"
    rb"|^site,role,(group,)?time_to_survive,recovery_time,lost_profit(,lost_sales(,start)?)?\n",
    ".lp": SIGNATURE.encode(),
    ".mps": SIGNATURE.encode(),
}
_FIRST_SHEETS = {"results": "summary", "stress": "failures", "comparison": "designs"}
_FIRST_SHEETS |= {"stock": "summary"}
_PICTURES = (".png", ".pdf", ".svg")


def is_replaceable(path: Path, beside: Path | None = None) -> bool:
    """Whether `path` is absent or ours.

    One of a set of files is ours only `beside` the first.
    """
    if not path.exists():
        return True
    if not path.is_file() or (beside is not None and not beside.exists()):
        return False
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return _is_our_workbook(path)
    if suffix in _PICTURES:
        return SIGNATURE.encode() in path.read_bytes()
    with path.open("rb") as file:
        head = file.read(_ENDS)
        file.seek(max(path.stat().st_size - _ENDS, 0))
        return suffix in _MARKS and bool(re.search(_MARKS[suffix], head + file.read()))


def _is_our_workbook(path: Path) -> bool:
    """One that was saved again by a spreadsheet holds its user's work."""
    try:
        with zipfile.ZipFile(path) as archive:
            about, sheets = (
                archive.read(name) for name in ("docProps/core.xml", "xl/workbook.xml")
            )
    except (zipfile.BadZipFile, KeyError):
        return False
    first = re.search(rb'<sheet [^>]*name="([^"]*)"', sheets)
    is_ours = first is not None and first[1].decode() == _FIRST_SHEETS.get(path.stem)
    return is_ours and b">openpyxl<" in about and b"lastModifiedBy" not in about
