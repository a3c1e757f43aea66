"""Show text as it was typed: never as a formula, and in a font that has its letters."""

import functools

from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text


def verbatim(*texts: Text) -> None:
    """Turn off mathtext, and add installed fonts for the letters that the text's own lacks."""
    for text in texts:
        text.set(parse_math=False, usetex=False)
        unusual = {letter for letter in text.get_text() if letter > "\x7f"}
        if not unusual:
            continue
        own = findfont(text.get_fontproperties())
        others = (_family_with(letter) for letter in sorted(unusual) if not _has(own, letter))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, others)])))


def _has(font: str, letter: str) -> bool:
    try:
        return get_font(font).get_char_index(ord(letter)) != 0
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return False


@functools.cache
def _family_with(letter: str) -> str | None:
    # A font of last resort has a box for every letter.
    fonts = [one for one in fontManager.ttflist if "lastresort" not in _plain(one.name)]
    fonts.sort(key=lambda one: ("sans" not in _plain(one.name), one.name))
    return next((one.name for one in fonts if _has(one.fname, letter)), None)


def _plain(name: str) -> str:
    return name.lower().replace(" ", "")
