"""Place buffers in one array, so that those which are not needed at the same time share memory."""

from typing import NamedTuple


class Buffer(NamedTuple):
    """Its size, and the first and the last loop in which it is used."""

    words: int
    first: int
    last: int


def offsets_of(buffers: dict[str, Buffer]) -> dict[str, int]:
    """Each buffer's first word. The largest come first, each to the lowest place that is free."""
    offsets: dict[str, int] = {}
    for name, buffer in sorted(buffers.items(), key=lambda item: -item[1].words):
        start = 0
        for other, offset in sorted(offsets.items(), key=lambda item: item[1]):
            lives_too = buffers[other].first <= buffer.last and buffer.first <= buffers[other].last
            if lives_too and offset < start + buffer.words:
                start = max(start, offset + buffers[other].words)
        offsets[name] = start
    return offsets
