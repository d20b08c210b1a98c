"""Small networks as files, for tests of how they are read."""

import re
import shlex

import robustsc as rs
from robustsc._options import _meanings

# Its optimum is 260: Birch sends 30 to Cove, and Alder the rest.
PLAIN = {
    "sites": "site,role,capacity\nAlder,source,100\nBirch,source,100\nCove,market\nDale,market",
    "routes": "from,to,cost\nAlder,Cove,1\nAlder,Dale,2\nBirch,Cove,3\nBirch,Dale,5",
    "demand": "market,demand\nCove,60\nDale,70",
}


def written(folder, **changes):
    """In a table's text, `|` ends a row. None leaves the table out."""
    for name, text in (PLAIN | changes).items():
        if text is not None:
            (folder / f"{name}.csv").write_text(text.replace("|", "\n") + "\n", encoding="utf-8")
    return folder


def read(folder, columns=None, **changes):
    return rs.Network.read(written(folder, **changes), columns=columns)


def optimum(network):
    certificate = network.optimize(gap=1e-7).certificate
    assert certificate.status == "optimal"
    return certificate.objective


def pasted(error):
    """Each mapping that a fault prints for the command line, as the argument `columns`."""
    flags = re.findall(r"--columns ('(?:[^']|'\"'\"')*'|\S+?(?=[.;]?(?:\s|$)))", str(error))
    return [_meanings(tuple(shlex.split(flag))) for flag in flags]
