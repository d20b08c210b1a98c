"""DataFrames as JSON, with their types and every digit."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd

from robustsc.tables.faults import refusal

# The name in the file for each kind of NumPy dtype, of which any other is "text". `_DTYPES` maps
# back.
_TYPES = {"f": "number", "i": "whole", "u": "whole", "b": "flag"}
_DTYPES = {"number": float, "whole": "int64", "flag": bool, "text": str}


def frame_to_json(frame: pd.DataFrame) -> dict[str, Any]:
    index = [name for name in frame.index.names if name]
    frame = frame.reset_index(drop=not index)
    columns = []
    for name, values in frame.items():
        kind, cells = _TYPES.get(values.dtype.kind, "text"), values.tolist()
        if kind == "number":
            # JSON has no NaN or infinity, so NaN is stored as null and infinity as the text "inf".
            cells = [v if math.isfinite(v) else None if v != v else str(v) for v in cells]
        columns.append({"name": name, "type": kind, "values": cells})
    return {"index": index, "columns": columns}


def frame_from_json(stored: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(
        {c["name"]: pd.Series(c["values"], dtype=_DTYPES[c["type"]]) for c in stored["columns"]}
    )
    return frame.set_index(stored["index"]) if stored["index"] else frame


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise refusal(path, f"it cannot be read ({error.strerror})") from None
    except (ValueError, RecursionError) as error:
        raise refusal(path, f"it is not JSON, or is cut short ({error})") from None
