"""Installed fonts for the names that Matplotlib's own font cannot draw, such as Chinese ones."""

import functools

from matplotlib import font_manager
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text


def add_fallbacks(figure: Figure | SubFigure) -> None:
    for axes in figure.axes:
        # Labels of ticks get their text only when they are asked for.
        axes.get_xticklabels()
        axes.get_yticklabels()
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        families = list(text.get_fontfamily())
        own = _characters(str(font_manager.findfont(text.get_fontproperties())))
        lacking = frozenset(map(ord, text.get_text().replace("\n", ""))) - own
        text.set_fontfamily(families + [f for f in _families_with(lacking) if f not in families])


@functools.cache
def _families_with(lacking: frozenset[int]) -> tuple[str, ...]:
    """As few as will do, so that a name is in one face."""
    if not lacking:
        return ()
    best = max(_installed(), key=lambda path: len(lacking & _characters(path)), default=None)
    if best is None or not lacking & _characters(best):
        return ()
    return _registered(best), *_families_with(lacking - _characters(best))


@functools.cache
def _installed() -> list[str]:
    """Regular faces first. Matplotlib's own list lacks what was installed after it was made."""
    paths = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    return sorted(paths, key=lambda path: ("regular" not in path.lower(), path))


@functools.cache
def _registered(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return font_manager.get_font(path).family_name


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
