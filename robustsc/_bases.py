"""What the base classes of uncertainty sets, ambiguity sets and risk measures share.

`Described` validates the array fields of a frozen dataclass and gives it a short repr.
`drop_shortcuts` keeps a subclass that redefines a set or a measure from inheriting fast paths that
hold only for its parent's definition.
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
        """Reorder the fields that are pandas objects so that shared axes have one order of labels.

        Each keyword is a field's name, and its value names that field's axes, such as ("sample",
        "column"). Axes with the same name are put in the same order.
        """
        labels = labels_of(self)
        for name, field_axes in axes.items():
            title, given = f"{type(self).__name__}'s {name}", getattr(self, name)
            is_sampled = field_axes == ("sample", "column")
            reordered = (
                labels.by_sample(title, given)
                if is_sampled
                else labels.matched(title, given, *field_axes)
            )
            object.__setattr__(self, name, reordered)
        object.__setattr__(self, "_labels", labels)

    def _freeze(self, **least: float) -> None:
        """Replace each named field by a read-only array, checked to be finite.

        Each keyword is a field's name, and its value is the least that the field may hold.
        """
        for name, limit in least.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, finite(name, value, limit))


def _brief(value: Any) -> str:
    """A value for a repr: a number or a short vector in full, and a larger array by its shape."""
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
    """Reset the `shortcuts` of `cls` to those of `base`, if it overrides an inherited `definition`.

    `definition` names the method that defines a set or a measure, and `shortcuts` name attributes
    derived from it, such as closed forms. Inherited shortcuts were worked out for the parent's
    definition and would give wrong answers. A shortcut is kept if it is defined together with the
    new definition, or in a subclass of the class that gives it.
    """
    namespaces = [vars(each) for each in cls.__mro__ if each is not base]
    defining = [k for k, namespace in enumerate(namespaces) if definition in namespace]
    if len(defining) > 1:
        for name in shortcuts:
            if not any(name in namespace for namespace in namespaces[: defining[0] + 1]):
                setattr(cls, name, vars(base)[name])
