"""What the base classes of sets and risk measures share.

Short descriptions: of frozen dataclasses of arrays, and of long lists of names.

No stale shortcuts in a subclass.
"""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from robustsc._checks import finite
from robustsc._matching import labels_of


class Described:
    """Gives a dataclass a repr that stays short, and read-only copies of its arrays."""

    def __repr__(self) -> str:
        names = [f.name for f in fields(self)] if is_dataclass(self) else vars(self)
        values = [(name, getattr(self, name)) for name in names]
        shown = [f"{name}={_brief(value)}" for name, value in values if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _match(self, **axes: tuple[str | None, ...]) -> None:
        """Put the fields that are pandas objects in one order, along the axes that they share."""
        labels = labels_of(self)
        for name, own in axes.items():
            title, given = f"{type(self).__name__}'s {name}", getattr(self, name)
            is_sampled = own == ("sample", "column")
            found = (
                labels.by_sample(title, given) if is_sampled else labels.matched(title, given, *own)
            )
            object.__setattr__(self, name, found)
        object.__setattr__(self, "_labels", labels)

    def _freeze(self, **least: float) -> None:
        for name, limit in least.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, finite(name, value, limit))


def _brief(value: Any) -> str:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return repr(value)
    if array.ndim == 0:
        return f"{array:g}"
    if array.ndim == 1 and array.size <= 8:
        return f"[{', '.join(f'{entry:g}' for entry in array)}]"
    return f"<{'×'.join(map(str, array.shape))} array>"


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
