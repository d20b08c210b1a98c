"""Small networks as files, for tests of how they are read."""

import re
import shlex

import robustsc as rs
from robustsc.cli.options import _mapping

# Its optimum is 260: Birch sends 30 to Cove, and Alder the rest.
PLAIN = {
    "sites": "site,role,capacity\nAlder,source,100\nBirch,source,100\nCove,market\nDale,market",
    "routes": "from,to,cost\nAlder,Cove,1\nAlder,Dale,2\nBirch,Cove,3\nBirch,Dale,5",
    "demand": "market,demand\nCove,60\nDale,70",
}
# Its optimum is 131. The line makes 14 bikes and then 6, and four of the 40 wheels are on hand.
# Wheels cost 36 in January; holding four bikes and twelve wheels, 4 + 6; the lane, 5 + 2 × 2 × 20.
WORKS = {
    "sites": "site,role,holding_cost,storage,max_sources|Mill,source|Works,plant,0.5,100,1"
    "|Cove,hub+market",
    "routes": "from,to,cost,mode,fixed_cost,transit|Mill,Works,0|Works,Cove,2,rail,5,0"
    "|Works,Cove,3,road",
    "demand": "market,product,period,demand|Cove,bike,Jan,10|Cove,bike,Feb,10",
    "supply": "source,product,period,unit_cost|Mill,wheel,Jan,1|Mill,wheel,Feb,2|Works,bike",
    "products": "product,weight|bike,2",
    "recipes": "product,component,quantity|bike,wheel,2",
    "inventory": "site,product,quantity,closing|Works,wheel,4,0",
    "resources": "site,resource,period,hours|Works,line,Jan,20|Works,line,Feb,6",
    "usage": "resource,product,quantity|line,bike,1",
    "site_periods": "site,period,capacity|Works,Feb,50",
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
    return [_mapping(tuple(shlex.split(flag)))[0] for flag in flags]
