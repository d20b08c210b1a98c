"""The columns that the games share."""

from robustsc.tables.schema import Column, text

SITE = text("site", "A name of its own.", "name", required=True)
ORIGIN = text("origin", "Where the route starts.", "from", required=True, of="sites")
DESTINATION = text("destination", "Where it ends.", "to", required=True, of="sites")
UNIT_COST = Column("unit_cost", "For each unit moved.", required=True, synonyms=("cost",))
PERIOD = Column("period", "Counted from 1; empty means every period.", "whole", least=1, most=1000)


def roles(*names: str, **synonyms: tuple[str, ...]) -> Column:
    choices = {name: synonyms.get(name, ()) for name in names}
    return Column("role", "", "text", True, choices=choices, synonyms=("type", "kind"))
