"""Which files a command may replace: only those whose contents show that a command wrote them."""

import re
import zipfile
from pathlib import Path

from robustsc._files import SIGNATURE

# How many bytes at the start of a text file, and at its end, are searched for the pattern in
# `_MARKS` that shows that one of our commands wrote it.
_SEARCHED_BYTES = 4096
# By suffix, a pattern that marks a text file as ours. For a CSV file it is the row of headings.
_MARKS = {
    ".json": rb'^\{"format": "robustsc"',
    ".html": rb"Fingerprint of the input: [0-9a-f]{64}",
    ".csv": rb"^(.*,objective,[a-z,]*,sd,spending,status|\w+,(profit|cost)),gap,open\n"
    rb"|^site,role,(group,)?time_to_survive,recovery_time,lost_profit(,lost_sales(,start)?)?\n",
    ".lp": SIGNATURE.encode(),
    ".mps": SIGNATURE.encode(),
}
# The name of the first sheet in each workbook that we write, by the stem of the file's name.
_FIRST_SHEETS = {"results": "summary", "stress": "failures", "comparison": "designs"}
_FIRST_SHEETS |= {"stock": "summary"}
_PICTURES = (".png", ".pdf", ".svg")


def is_replaceable(path: Path, beside: Path | None = None) -> bool:
    """Whether `path` is absent, or was written by one of our commands.

    For a run with several files, `beside` is the first of them. The others count as ours only if
    that file exists too.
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
        head = file.read(_SEARCHED_BYTES)
        file.seek(max(path.stat().st_size - _SEARCHED_BYTES, 0))
        return suffix in _MARKS and bool(re.search(_MARKS[suffix], head + file.read()))


def _is_our_workbook(path: Path) -> bool:
    """Whether we wrote this workbook and no spreadsheet has saved it since.

    A workbook that was saved again may hold its user's work, and must not be replaced.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            properties, sheets = (
                archive.read(name) for name in ("docProps/core.xml", "xl/workbook.xml")
            )
    except (zipfile.BadZipFile, KeyError):
        return False
    first = re.search(rb'<sheet [^>]*name="([^"]*)"', sheets)
    is_ours = first is not None and first[1].decode() == _FIRST_SHEETS.get(path.stem)
    return is_ours and b">openpyxl<" in properties and b"lastModifiedBy" not in properties
