"""What keeps a subclass right: the former names of hooks, and no stale shortcuts."""

from collections.abc import Mapping
from typing import Any, ClassVar


class Renamed:
    """Keeps both names of each hook in `_former_names`, which maps the old name to the new.

    An override under either name serves under both, so `super()` reaches it by either too.
    """

    _former_names: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        namespaces = [vars(base) for base in cls.__mro__]
        for names in (pair for own in namespaces for pair in own.get("_former_names", {}).items()):
            nearest = next((own for own in namespaces if own.keys() & names), None)
            if nearest is not None and len(stated := nearest.keys() & names) == 1:
                (name,), (other,) = stated, set(names) - stated
                setattr(cls, other, nearest[name])


def drop_shortcuts(cls: type, base: type, definition: str, *shortcuts: str) -> None:
    """Where `cls` replaces an inherited `definition`, take its `shortcuts` from `base` again.

    Those that it would inherit were worked out for the definition that it replaced.
    """
    below = [vars(each) for each in cls.__mro__ if each is not base]
    stating = [k for k, own in enumerate(below) if definition in own]
    if len(stating) > 1:
        for name in shortcuts:
            if not any(name in own for own in below[: stating[0] + 1]):
                setattr(cls, name, vars(base)[name])
