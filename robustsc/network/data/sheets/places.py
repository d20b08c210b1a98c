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

# The ambiguous names in a sheet: for each column, the first name that fits several sites, and the
# roles of those sites.
Doubts = dict[str, tuple[str, list[str]]]
# For each table, the columns that hold names of sites.
_SITE_COLUMNS = {
    table.name: [column for column in table.columns if "sites" in (column.refers_to, column.holds)]
    for table in SCHEMA
}


def with_role(name: str, role: str) -> str:
    """The name that tells apart sites with the same `name`, such as `Lyon (market)`."""
    return f"{name} ({role})"


def roles_mapped(table: Table, cells: Cells, faults: Faults) -> dict[str, str]:
    """For each of a sheet's columns of sites, the role that the user's mapping gives, or "".

    The mapping says what sheets and columns mean, as in `routes (hubs to markets)`.
    """
    names = [column.name for column in _SITE_COLUMNS[table.name]]
    also_lists_sites = len(names) == 1 and SITES in cells.use.tables
    roles = dict(zip(names, cells.use.ends or [cells.use.role * also_lists_sites], strict=False))
    for name in (each for each in names if cells.heading(each).is_unit_mapped):
        roles[name] = SITES.column("role").choice_named(typed := cells.heading(name).unit)
        if not roles[name]:
            faults.add(table.name, None, name, f"{typed!r} is not a role")
    return {name: roles.get(name, "") for name in names}


@dataclass
class Places:
    """The sheets of all tables, for resolving which site each name in them means.

    The sheets of sites have already been joined into one.
    """

    parts: Parts
    faults: Faults

    @classmethod
    def of(cls, parts: Parts, context: Context) -> Self:
        """Join the sheets of sites, and resolve the names of sites in all other tables.

        A name that appears in the sheets of two roles stands for two separate sites.
        """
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
        """Replace each name in the other tables by that of the site that it means.

        `options` lists the sites that a name may stand for, and the roles that a column allows
        decide among them. If several fit, the user is asked. With `takes_first`, a column that asks
        for no role takes a name's first option instead.
        """
        roles, before = dict(self.sites[["site", "role"]].values.tolist()), len(self.faults)
        # A table given later, to replace another, may still say `Lyon` for the site that has been
        # renamed `Lyon (market)`.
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
            # A mapping that gives only the destinations' role, such as `routes (to hubs)`, only
            # decides which site is meant by a name that two sites share. Other destinations need
            # not have that role.
            is_partial = len(part.cells.use.ends) == 2 and not part.cells.use.ends[0]
            for column, role in (
                (k, role) for k, role in mapped.items() if role and not is_partial
            ):
                alike = ["source", "plant"] if role in ("source", "plant") else role.split("+")
                self.faults.require_role(part.frame, column, self.sites, alike)
        if len(self.faults) > before:
            self.faults.raise_any()

    def _allowed(self, table: Table, column: str, mapped: str) -> set[str]:
        """The roles that a site in this `column` may have. An empty set allows any."""
        if mapped:
            return set(mapped.split("+"))
        # Nothing is sent to a plant unless it has a recipe.
        takes_nothing = column == "destination" and not self.parts["recipes"]
        return set(table.column(column).roles) - ({"plant"} if takes_nothing else set())

    def _ask(self, table: Table, cells: Cells, mapped: dict[str, str], doubts: Doubts) -> None:
        """Record a fault for a name that fits several sites, with mappings that would decide."""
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
    """The `sites` that have one of the `allowed` roles, or all of them if `allowed` is empty."""
    fitting = [site for site in sites if not allowed or allowed & {*roles[site].split("+")}]
    # Without recipes a plant is a source, so either word will do where the other finds nothing.
    if not fitting and allowed in ({"source"}, {"plant"}):
        return _fitting(sites, {"source", "plant"}, roles)
    return fitting


def _merged_headings(sheets: list[Part]) -> Cells:
    """The headings of all `sheets` as one `Cells`, which later faults refer to.

    `is_summed` is cleared, because the rows are already summed and must not be summed again.
    """
    headings = {
        name: replace(heading, is_summed=False)
        for part in sheets
        for name, heading in part.cells.headings.items()
    }
    return Cells(pd.DataFrame(columns=list(headings)), "sites", headings=headings)


def _adopt_names(sheets: list[Part], aliases: list[dict[str, str]]) -> None:
    """Replace ids by names in a sheet that lists its sites by id alone.

    The names come from another sheet of the same role, or of none, that has both ids and names.
    """
    for (one, names), (other, _) in itertools.permutations(zip(sheets, aliases, strict=True), 2):
        roles = {one.cells.use.role, other.cells.use.role} - {""}
        if names and len(roles) < 2 and set(one.frame.site).isdisjoint(other.frame.site):
            other.frame["site"] = [names.get(name, name) for name in other.frame.site]


def _flag_strays(
    sheets: list[Part], aliases: list[dict[str, str]], parts: Parts, faults: Faults
) -> None:
    """Flag a site that only one of two joined sheets names, and that no other table uses.

    It is probably misspelt, which would leave the real site without that sheet's numbers.
    """
    used = {
        name
        for table, columns in _SITE_COLUMNS.items()
        for part, column in itertools.product(parts[table], columns)
        for name in part.frame[column.name].unique()
    }
    used |= {name for each in aliases for alias, name in each.items() if alias in used}
    for one, other in itertools.permutations(sheets, 2):
        listed_here, listed_there = set(one.frame.site), set(other.frame.site)
        roles = {one.cells.use.role, other.cells.use.role} - {""}
        # Sheets without a site in common are normally just stacked. They are checked all the same
        # if their columns differ, no other table names this sheet's sites, and there are no rates
        # that could make lanes for them.
        is_unreferenced = set(one.cells.frame) != set(other.cells.frame) and not (
            listed_here & used or parts["rates"]
        )
        if (
            len(roles) < 2
            and (listed_here & listed_there or is_unreferenced)
            and (lacking := sorted(listed_there - listed_here))
        ):
            elsewhere = used.union(*(part.frame.site for part in sheets if part is not one))
            is_stray = ~one.frame.site.isin(elsewhere)
            cause = f"no other sheet names it, and this one lacks {listed(map(repr, lacking), 3)}"
            faults.flag(one.frame, is_stray, "site", [cause] * int(is_stray.sum()))


def _name_apart(sheets: list[Part], faults: Faults) -> None:
    """Add the role to each name that the sheets give different roles, as in `Lyon (market)`."""
    roles = defaultdict[str, list[str]](list)
    for part in sheets:
        for name, role in part.frame[["site", "role"]].drop_duplicates("site").values.tolist():
            roles[name] += [role] * bool(role)
    # A role that is part of a combined one means the same place: a sheet of hubs may add columns to
    # a site that another sheet lists as `hub+market`.
    widest = {
        (name, role): max((r for r in its_roles if {*role.split("+")} <= {*r.split("+")}), key=len)
        for name, its_roles in roles.items()
        for role in its_roles
    }
    shared = {
        name for name, its_roles in roles.items() if len({widest[name, r] for r in its_roles}) > 1
    }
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
