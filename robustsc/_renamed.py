"""No stale shortcuts in a subclass."""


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
