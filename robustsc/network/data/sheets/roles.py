"""Sites and roles that no sheet lists, as the lanes and the demand imply them."""

import re
from collections import defaultdict

import pandas as pd

from robustsc._describe import listed
from robustsc.network.data.schema import DEMAND, ROLES, SCHEMA, SITES
from robustsc.network.data.sheets.places import roles_mapped
from robustsc.tables.cells import Cells, Context, Part, Parts, names_in
from robustsc.tables.cleaning import with_every_column
from robustsc.tables.faults import misspelt
from robustsc.tables.mapping import Use
from robustsc.tables.schema import simplified

# With our own headings, what the last row of a textbook's tableau is called.
_MARGINS = ("requirement", "requirements", "need", "needs", "orders", "forecast", "sales", "supply")


def add_implied_sites(parts: Parts, context: Context) -> None:
    """A table with a column `role` lists every site, and a sheet of hubs lists every hub."""
    sheets = parts["sites"]
    if any("role" in part.cells.headings for part in sheets if not part.cells.use.role):
        return
    covered = {_kind(role) for part in sheets for role in part.cells.use.role.split("+")}
    said, buyers = _roles_in_mapping(parts, context), _names(parts, "market", "demand", "samples")
    placed = {name for role, names in said.items() if role != "market" for name in names}
    for part in (each for each in sheets if each.cells.use.role):
        aliases = (names_in(values) for _, values in part.cells.aliases.get("site", ()))
        placed.update(part.frame.site, *aliases)
    found = _roles_by_lanes(parts, buyers)
    joint = {name: roles for name, roles in found.items() if name not in placed}
    # A place that buys and ships is one site, unless a sheet or the mapping gave it a role.
    implied = [(name, role) for role, names in said.items() for name in names]
    implied += [(name, "market") for name in buyers if name not in joint]
    implied += [(name, "+".join(r for r in ROLES if r in roles)) for name, roles in joint.items()]
    by_role = defaultdict(list)
    for name, role in dict.fromkeys(implied):
        is_buyer_too = role == "market" and "market" in joint.get(name, ()) and len(joint[name]) > 1
        if role and not is_buyer_too and covered.isdisjoint(map(_kind, role.split("+"))):
            by_role[role].append(name)
    _flag_misspelt_hubs(joint, [n for n, roles in found.items() if "hub" in roles], context)
    _flag_doubtful(
        parts,
        {name: role for role, names in by_role.items() for name in names if name in joint},
        context,
    )
    for role, names in by_role.items():
        frame = with_every_column(
            SITES, {"site": names, "role": role}, [f"of {n!r}" for n in names]
        )
        cells = Cells(pd.DataFrame(columns=["site", "role"]), "sites", use=Use(role=role))
        sheets.append(Part(frame, cells))
        note = f"no sheet gives it, so the other tables make {listed(map(repr, names), 8)} {role}"
        context.faults.note("sites", "role", note)
    if not any(len(part.frame) for part in sheets):
        cause = "the table is missing or has no rows; give one with the columns site and role"
        context.faults.add("sites", None, None, cause)
        context.faults.raise_any()


def _kind(role: str) -> str:
    """Recipes aside, a plant is a source."""
    return role.replace("plant", "source")


def _names(parts: Parts, column: str, *tables: str) -> dict[str, None]:
    names = (name for table in tables for p in parts[table] for name in p.frame[column].unique())
    return dict.fromkeys(filter(None, names))


def _roles_in_mapping(parts: Parts, context: Context) -> dict[str, list[str]]:
    said = defaultdict[str, list[str]](list)
    for table in SCHEMA[1:]:
        for part in parts[table.name]:
            for column, role in roles_mapped(table, part.cells, context.faults).items():
                if role and table.column(column).refers_to:
                    said[role] += filter(None, part.frame[column].unique())
    return said


def _roles_by_lanes(parts: Parts, buyers: dict[str, None]) -> dict[str, set[str]]:
    """Goods start where no lane arrives, or where `supply` says. A dead end has no role."""
    tables = ("routes", "route_costs")
    lanes = [part.frame for table in tables for part in parts[table]]
    starts, makers = _names(parts, "origin", *tables), _names(parts, "source", "supply")
    reached = {name for f in lanes for name in f.destination[f.origin != f.destination].unique()}
    passed = [hub.strip() for via in _names(parts, "via", "routes") for hub in via.split(">")]
    assembled = _names(parts, "product", "recipes")
    plants = {
        n for p in parts["supply"] for n in p.frame.source[p.frame["product"].isin(assembled)]
    }
    roles = defaultdict[str, set[str]](set)
    for name in (*starts, *makers):
        if name in makers or name not in reached:
            roles[name].add("plant" if name in plants else "source")
        is_for_itself = name in plants or (name in makers and name in buyers)
        if name in reached and name in starts and not is_for_itself:
            roles[name].add("hub")
    for name in passed:
        roles[name] = roles[name] - {"source"} | {"hub"}
    for name in buyers:
        roles[name].add("market")
    return roles


def _flag_doubtful(parts: Parts, implied: dict[str, str], context: Context) -> None:
    for table, part in ((t, part) for t in ("routes", "route_costs") for part in parts[t]):
        lanes, source = part.frame, part.cells.source
        for name in lanes.origin.unique() if implied else ():
            column = DEMAND.column_called(name) or SITES.column_called(name)
            is_margin = (column and column.kind != "text") or simplified(name) in _MARGINS
            if name in implied and part.cells.across and is_margin:
                cause = f"{name!r} seems to be no site; move its numbers to a sheet of their own"
                context.faults.add(table, None, None, cause)
        own = lanes.origin[lanes.origin == lanes.destination]
        if town := next((name for name in own if implied.get(name) == "hub+market"), None):
            cause = f"{town!r} has a lane to itself, and may be a source or a hub"
            answers = {f"{table} (sources to markets)": "If goods start at every origin"}
            context.faults.ask(table, None, f"{cause}; give a table of sites", source, answers)
            context.faults.raise_any()


def _flag_misspelt_hubs(roles: dict[str, set[str]], hubs: list[str], context: Context) -> None:
    """No lane arrives at a misspelt hub, which would so become a source without limit or cost."""
    # Names that differ in their digits are different places, which also keeps the search short.
    by_digits = defaultdict(list)
    for hub in hubs:
        by_digits[re.sub(r"\D", "", hub)].append(hub)
    for name in (each for each, own in roles.items() if own == {"source"}):
        if close := misspelt(name, by_digits[re.sub(r"\D", "", name)]):
            cause = f"no lane reaches {name!r}, so it would be a source; did you mean {close!r}? "
            context.faults.add("routes", None, "origin", cause + "If not, give a table of sites")
