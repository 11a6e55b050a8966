"""What a reader would find wrong with a figure. It shares no geometry with dynhaz.plotting."""

import itertools
import warnings

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.text import Text


def assert_legible(figure):
    """Fail on any fault, and return the texts that were drawn."""
    found, texts = _read(figure)
    assert not found, "\n".join(found[:12])
    return [text.get_text() for text in texts]


def faults(figure):
    """Draw a figure, and list its warnings, cut or colliding texts, and legends on the data."""
    return _read(figure)[0]


def _read(figure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        texts = drawn_texts(figure)
    found = [f"warning: {each.message}" for each in caught]
    page = figure.bbox.padded(0.5)
    for text, box in texts.items():
        if not (page.contains(*box.p0) and page.contains(*box.p1)):
            found.append(f"outside the figure: {text.get_text()!r}")
    found += _collisions(texts)
    axes = [ax for ax in figure.axes if ax.axison]
    for ax in axes:
        if min(ax.bbox.size) < 0.25 * figure.dpi:
            found.append(f"collapsed axes: {ax.get_title()!r}")
        found += _strays(ax)
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in axes))]
    for legend in legends:
        found += _legend_faults(legend, axes, texts)
    in_legends = {text for legend in legends for text in legend.findobj(Text)}
    for ax in axes:
        for text in set(texts) - in_legends - set(ax.texts):
            if texts[text].overlaps(ax.bbox.padded(-1)):
                found.append(f"on the axes: {text.get_text()!r}")
    return found, texts


def drawn_texts(figure):
    """Return the box of each text that reaches the page when the figure is drawn."""
    seen, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            seen[text] = text.get_window_extent(renderer).frozen()

    Text.draw = record  # glyphs are slow to draw, and only their boxes matter
    try:
        figure.canvas.draw()
    finally:
        Text.draw = draw
    return seen


def _collisions(texts):
    if not texts:
        return []
    boxes, words = np.array([box.extents for box in texts.values()]), list(texts)
    shared = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(
        boxes[:, None, :2], boxes[:, :2]
    )
    pairs = np.argwhere(np.triu((shared > 0).all(axis=2), 1))
    return [f"collide: {words[i].get_text()!r} and {words[j].get_text()!r}" for i, j in pairs]


def _strays(ax):
    """Find unclipped points beyond the limits."""
    for line in ax.lines:
        points = line.get_transform().transform(line.get_xydata())
        is_loose = line.get_visible() and not line.get_clip_on()
        if is_loose and not all(ax.bbox.padded(1).contains(*point) for point in points):
            yield f"unclipped beyond the limits: {line.get_label()!r}"


def _legend_faults(legend, axes, texts):
    box, own = legend.get_window_extent(), legend.findobj(Text)
    for text, other in texts.items():
        if box.overlaps(other) and text not in own:
            yield f"under a legend: {text.get_text()!r}"
    for ax in axes:
        if box.overlaps(ax.bbox) and _ink_within(ax, box):
            yield "a legend lies on the data"
    lines = [handle for handle in legend.legend_handles if hasattr(handle, "get_marker")]
    looks = [
        (to_rgba(line.get_color()), line.get_linestyle(), line.get_marker(), line.get_linewidth())
        for line in lines
    ]
    if any(a == b for a, b in itertools.combinations(looks, 2)):
        yield "two entries of a legend look alike"


def _ink_within(ax, box):
    """Paint the data alone, and look at the pixels."""
    width, height = np.ceil(ax.figure.canvas.figure.bbox.size).astype(int)
    renderer = RendererAgg(width, height, ax.figure.dpi)
    for artist in (*ax.lines, *ax.collections, *ax.patches):
        artist.draw(renderer)
    left, bottom, right, top = np.maximum(box.extents, 0).round().astype(int)
    return np.asarray(renderer.buffer_rgba())[::-1][bottom:top, left:right, 3].any()
