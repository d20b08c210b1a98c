"""Which site each name stands for, where a name has several roles or a site several names."""

import itertools
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from robustsc._checks import listed
from robustsc.network.data.schema import SCHEMA, SITES
from robustsc.tables.cells import Cells, Context, Part, Parts
from robustsc.tables.faults import Faults
from robustsc.tables.headings import aliases_of
from robustsc.tables.joins import joined
from robustsc.tables.schema import Table

# For each column, a name in it that fits several sites, and their roles.
Doubts = dict[str, tuple[str, list[str]]]
_SITE_COLUMNS = {
    table.name: [column for column in table.columns if "sites" in (column.refers_to, column.holds)]
    for table in SCHEMA
}


def with_role(name: str, role: str) -> str:
    """What one of several places with the same name is called."""
    return f"{name} ({role})"


def roles_mapped(table: Table, cells: Cells, faults: Faults) -> dict[str, str]:
    """For each of a sheet's columns of sites, the role that the mapping gives them, or nothing."""
    names = [column.name for column in _SITE_COLUMNS[table.name]]
    lists_them = len(names) == 1 and SITES in cells.use.tables
    roles = dict(zip(names, cells.use.ends or [cells.use.role * lists_them], strict=False))
    for name in (each for each in names if cells.heading(each).is_unit_mapped):
        roles[name] = SITES.column("role").choice_named(typed := cells.heading(name).unit)
        if not roles[name]:
            faults.add(table.name, None, name, f"{typed!r} is not a role")
    return {name: roles.get(name, "") for name in names}


@dataclass
class Places:
    """The sheets of all tables, in which those of sites are joined into one."""

    parts: Parts
    faults: Faults

    @classmethod
    def of(cls, parts: Parts, context: Context) -> Self:
        """A name in the sheets of two roles is two places."""
        faults, sheets = context.faults, [part for part in parts["sites"] if len(part.frame)]
        aliases = [aliases_of(part.cells, "site") for part in sheets]
        _adopt_names(sheets, aliases)
        typed = [list(part.frame.site) for part in sheets]
        if len(sheets) > 1:
            _flag_strays(sheets, aliases, parts, faults)
            _name_apart(sheets, faults)
        options = defaultdict[str, dict[str, None]](dict)
        for part, names, others in zip(sheets, typed, aliases, strict=True):
            sites = dict(zip(names, part.frame.site, strict=True))
            sites |= {alias: sites[name] for alias, name in others.items() if name in sites}
            for name, site in sites.items():
                options[name][site] = None
        frame = joined(SITES, sheets, context)
        cause = "it is empty, and neither the lanes nor the demand tell it"
        faults.flag(frame, frame.role == "", "role", cause)
        if len(sheets) > 1 or sheets[0].cells.is_summed:
            parts["sites"] = [Part(frame, _merged_headings(sheets))]
        else:
            parts["sites"] = [Part(frame, sheets[0].cells)]
        places = cls(parts, faults)
        places.resolve({name: [*sites] for name, sites in options.items() if [*sites] != [name]})
        return places

    @property
    def sites(self) -> pd.DataFrame:
        return self.parts["sites"][0].frame

    def resolve(self, options: dict[str, list[str]], takes_first: bool = False) -> None:
        """Put the sites' own names in the other tables, in place of those that have `options`.

        With `takes_first`, a column that asks for no role takes a name's first option.
        """
        roles, before = dict(self.sites[["site", "role"]].values.tolist()), len(self.faults)
        # A table that replaces another may still call `Lyon (market)` by its first name.
        suffixed = defaultdict(list)
        for name, role in roles.items():
            if name.endswith(suffix := with_role("", role)):
                suffixed[name.removesuffix(suffix)].append(name)
        for table, part in ((t, part) for t in SCHEMA for part in self.parts[t.name]):
            mapped, doubts = roles_mapped(table, part.cells, self.faults), Doubts()
            for column, role in mapped.items() if options or suffixed else ():
                allowed, meant = self._allowed(table, column, role), {}
                for name in part.frame[column].unique():
                    sites = options.get(name, [name] * (name in roles))
                    fitting = _fitting(sites, allowed, roles)
                    fitting = fitting or _fitting(suffixed.get(name, ()), allowed, roles)
                    meant[name] = [*fitting, *sites, name][0]
                    if len(fitting) > 1 and (allowed or not takes_first):
                        doubts.setdefault(column, (name, [roles[site] for site in fitting]))
                part.frame[column] = part.frame[column].map(meant).astype(str)
            if doubts:
                self._ask(table, part.cells, mapped, doubts)
            # `to hubs` alone speaks only of the names that are two places.
            is_partial = len(part.cells.use.ends) == 2 and not part.cells.use.ends[0]
            for column, role in (
                (k, role) for k, role in mapped.items() if role and not is_partial
            ):
                alike = ["source", "plant"] if role in ("source", "plant") else role.split("+")
                self.faults.require_role(part.frame, column, self.sites, alike)
        if len(self.faults) > before:
            self.faults.raise_any()

    def _allowed(self, table: Table, column: str, mapped: str) -> set[str]:
        if mapped:
            return set(mapped.split("+"))
        # Nothing is sent to a plant unless it has a recipe.
        takes_nothing = column == "destination" and not self.parts["recipes"]
        return set(table.column(column).roles) - ({"plant"} if takes_nothing else set())

    def _ask(self, table: Table, cells: Cells, mapped: dict[str, str], doubts: Doubts) -> None:
        column, (name, roles) = next(iter(doubts.items()))
        cause = f"{name!r} in {cells.source!r} may be the {' or the '.join(roles)} of that name"
        choices = {k: [f"{role}s" * bool(role)] for k, role in mapped.items()}
        choices |= {k: [f"{r.split('+')[-1]}s" for r in each] for k, (_, each) in doubts.items()}
        if list(mapped)[:2] != ["origin", "destination"]:
            answers = {f"{column} ({role})": f"If all are {role}" for role in choices[column]}
            self.faults.ask(table.name, column, cause, cells.key(column), answers)
            return
        pairs = itertools.product(choices["origin"], choices["destination"])
        answers = {
            f"{table.name} ({f'{start} to {end}'.strip()})": "If its lanes at such names go"
            + f" from {start}" * bool(start)
            + f" to {end}" * bool(end)
            for start, end in pairs
        }
        cause += ". Lanes of several kinds need a sheet each, or names that differ"
        self.faults.ask(table.name, column, cause, cells.source, answers)


def _fitting(sites: Collection[str], allowed: set[str], roles: dict[str, str]) -> list[str]:
    fitting = [site for site in sites if not allowed or allowed & {*roles[site].split("+")}]
    # Without recipes a plant is a source, so either word will do where the other finds nothing.
    if not fitting and allowed in ({"source"}, {"plant"}):
        return _fitting(sites, {"source", "plant"}, roles)
    return fitting


def _merged_headings(sheets: list[Part]) -> Cells:
    """What later faults say of the sheets. Their rows are summed by now, and must not be again."""
    headings = {
        name: replace(heading, is_summed=False)
        for part in sheets
        for name, heading in part.cells.headings.items()
    }
    return Cells(pd.DataFrame(columns=list(headings)), "sites", headings=headings)


def _adopt_names(sheets: list[Part], aliases: list[dict[str, str]]) -> None:
    """A sheet may list by their ids the sites that another of their role has by id and name."""
    for (one, names), (other, _) in itertools.permutations(zip(sheets, aliases, strict=True), 2):
        roles = {one.cells.use.role, other.cells.use.role} - {""}
        if names and len(roles) < 2 and set(one.frame.site).isdisjoint(other.frame.site):
            other.frame["site"] = [names.get(name, name) for name in other.frame.site]


def _flag_strays(
    sheets: list[Part], aliases: list[dict[str, str]], parts: Parts, faults: Faults
) -> None:
    """A misspelt name in one of two joined sheets would leave a site without its numbers."""
    used = {
        name
        for table, columns in _SITE_COLUMNS.items()
        for part, column in itertools.product(parts[table], columns)
        for name in part.frame[column.name].unique()
    }
    used |= {name for each in aliases for alias, name in each.items() if alias in used}
    for one, other in itertools.permutations(sheets, 2):
        own, theirs = set(one.frame.site), set(other.frame.site)
        roles = {one.cells.use.role, other.cells.use.role} - {""}
        # Sheets without a name in common are stacked, unless no lane knows this one's sites.
        is_idle = set(one.cells.frame) != set(other.cells.frame) and not (
            own & used or parts["rates"]
        )
        if len(roles) < 2 and (own & theirs or is_idle) and (lacking := sorted(theirs - own)):
            elsewhere = used.union(*(part.frame.site for part in sheets if part is not one))
            is_stray = ~one.frame.site.isin(elsewhere)
            cause = f"no other sheet names it, and this one lacks {listed(map(repr, lacking), 3)}"
            faults.flag(one.frame, is_stray, "site", [cause] * int(is_stray.sum()))


def _name_apart(sheets: list[Part], faults: Faults) -> None:
    roles = defaultdict[str, list[str]](list)
    for part in sheets:
        for name, role in part.frame[["site", "role"]].drop_duplicates("site").values.tolist():
            roles[name] += [role] * bool(role)
    # A sheet of hubs may add to a place that is a hub and a market.
    widest = {
        (name, role): max((r for r in own if {*role.split("+")} <= {*r.split("+")}), key=len)
        for name, own in roles.items()
        for role in own
    }
    shared = {name for name, own in roles.items() if len({widest[name, r] for r in own}) > 1}
    for frame in (part.frame for part in sheets):
        frame["role"] = [
            widest.get(pair, pair[1]) for pair in zip(frame.site, frame.role, strict=True)
        ]
        suffixed = frame.site + " (" + frame.role + ")"
        frame["site"] = frame.site.mask(frame.site.isin(shared) & (frame.role != ""), suffixed)
    if shared:
        first = min(shared)
        names = " and ".join(repr(with_role(first, role)) for role in dict.fromkeys(roles[first]))
        note = f"a name in the sheets of two roles is two places, such as {names}"
        faults.note("sites", listed(sorted(shared), 5), note)
