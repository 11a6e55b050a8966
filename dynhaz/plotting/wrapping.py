"""The size of text in points, without a renderer, and where to break it into lines."""

import functools
import re
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from dynhaz.support.extras import require

LINE = 1.22  # the height of a line, in font sizes
# Hinting can widen text a little on a screen.
_HINTING = 1.03
# In font sizes. The first width holds some 60 letters.
_LIST_WIDTHS, _LONGEST_WORD = (34, 23, 17, 12, 8), 14
_MATH = r"(?<!\\)\$.*?(?<!\\)\$"
_WORD = re.compile(rf"(?:{_MATH}|\S)+\s*|\s+")
_BRACKET = re.compile(r"(?<=\w)\[(?=.*\]$)|(?<=\S) \((?=.*\)$)")
_LETTER = re.compile(rf"{_MATH}|\\\$|.")
# Names of columns and terms have these joints in place of spaces.
_JOINT = re.compile(r"(?<=[_:/,-])(?=\w)|(?<=\w)(?=[\[(])|(?<=[a-z])(?=[A-Z])")


@functools.lru_cache(maxsize=4096)
def _advance(letter: str, family: tuple[str, ...], weight: Any) -> float:
    """Return the width of a letter, in font sizes."""
    fonts = require("matplotlib.font_manager", "Plotting")
    font = fonts.FontProperties(family=list(family), weight=weight, size=1)
    measure = require("matplotlib.textpath", "Plotting").text_to_path.get_text_width_height_descent
    with warnings.catch_warnings(action="ignore"):  # drawing will tell of a missing glyph
        return measure(f"|{letter}|", font, False)[0] - measure("||", font, False)[0]


@functools.lru_cache(maxsize=8192)
def _length(text: str, family: tuple[str, ...], weight: Any) -> float:
    lines = text.replace(r"\$", "$").split("\n")
    return max(sum(_advance(letter, family, weight) for letter in line) for line in lines)


def ruler_for(size: float | str, like: Any = None, scale: float = 1.0) -> "Ruler":
    """Return the ruler of a font size, in the usual font or in that of a matplotlib Text."""
    font = require("matplotlib.font_manager", "Plotting").FontProperties(size=size)
    face = font if like is None else like.get_fontproperties()
    return Ruler(scale * font.get_size_in_points(), tuple(face.get_family()), face.get_weight())


class Ruler(NamedTuple):
    """Measures and wraps text in one font."""

    size: float
    family: tuple[str, ...]
    weight: Any

    def width(self, text: str) -> float:
        return _HINTING * self.size * _length(text, self.family, self.weight)

    def height(self, text: str) -> float:
        return LINE * self.size * (1 + text.count("\n")) if text else 0.0

    def longest_word(self, text: str) -> float:
        """Return the least width to which text wraps with every word whole."""
        words = (piece for word in text.split() for piece in _JOINT.split(word))
        return max(map(self.width, words), default=0.0)

    def wrap(self, text: str, width: float) -> str:
        """Break text into lines of at most a width. Nothing is left out."""
        return "\n".join(_wrap_line(self, line, width) for line in text.split("\n"))

    def list_widths(self, names: Iterable[str]) -> list[float]:
        """Return widths worth trying for a list of names, widest first. They keep words whole."""
        names = list(names)
        widest, word = max(map(self.width, names)), max(map(self.longest_word, names))
        least = min(word, _LONGEST_WORD * self.size)
        widths = (min(max(width * self.size, least), widest) + 0.01 for width in _LIST_WIDTHS)
        return list(dict.fromkeys(widths))


@functools.lru_cache(maxsize=8192)
def _wrap_line(ruler: Ruler, text: str, width: float) -> str:
    if ruler.width(text) <= width:
        return text
    pieces = _pieces(ruler, text, width)
    lines = _fill(ruler, pieces, width)
    # A factor and its level, or a label and its remark, read best on lines of their own.
    if "$" not in text and (bracket := _BRACKET.search(text)):
        halves = text[: bracket.start()], text[bracket.start() :].lstrip()
        apart = "\n".join(_wrap_line(ruler, half, width) for half in halves)
        if apart.count("\n") < len(lines):
            return apart
    # Lines of like length, rather than a last word on its own.
    for share in (0.6, 0.7, 0.8, 0.9):
        even = _fill(ruler, pieces, share * width)
        if len(even) == len(lines):
            return "\n".join(even)
    return "\n".join(lines)


def _pieces(ruler: Ruler, text: str, width: float) -> list[str]:
    """Split into words; those too wide, at their joints; and failing that, into letters."""
    pieces: list[str] = []
    for word in _WORD.findall(text):
        is_whole = ruler.width(word.rstrip()) <= width or re.search(_MATH, word)
        for part in [word] if is_whole else _JOINT.split(word):
            pieces += [part] if ruler.width(part.rstrip()) <= width else _LETTER.findall(part)
    return pieces


def _fill(ruler: Ruler, pieces: list[str], width: float) -> list[str]:
    lines, used = [""], 0.0
    for piece in pieces:
        if lines[-1].strip() and piece.strip() and used + ruler.width(piece.rstrip()) > width:
            lines.append("")
            used = 0.0
        lines[-1] += piece
        used += ruler.width(piece)
    return [line.rstrip() for line in lines]


class Wording:
    """What a matplotlib Text said, and at what size, before it was wrapped or made smaller.

    A change that the user makes to either takes the place of the original.
    """

    def __init__(self, artist: Any) -> None:
        self.artist = artist
        self._text = self._shown_text = artist.get_text()
        self._size = self._shown_size = artist.get_fontsize()

    @property
    def text(self) -> str:
        now = self.artist.get_text()
        return self._text if now == self._shown_text else now

    @property
    def size(self) -> float:
        now = self.artist.get_fontsize()
        return self._size if now == self._shown_size else now

    def ruler(self, scale: float) -> Ruler:
        return ruler_for(self.size, self.artist, scale)

    def show(self, width: float, scale: float) -> bool:
        """Wrap the text, and say if that changed it."""
        self._text, self._size = self.text, self.size
        if not self._text:
            return False
        ruler = self.ruler(scale)
        shown = self._shown_text, self._shown_size = ruler.wrap(self._text, width), ruler.size
        if shown == (self.artist.get_text(), self.artist.get_fontsize()):
            return False
        self.artist.set(text=self._shown_text, fontsize=self._shown_size)
        return True
