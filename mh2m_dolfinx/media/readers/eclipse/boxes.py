"""The six limits of a box of cells, as BOX and the operations give them."""

from itertools import zip_longest

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.eclipse.grid import Box
from mh2m_dolfinx.media.readers.words import quote, to_number


def next_box(name: str, items: list[str | None], before: Box, whole: Box) -> Box:
    """As in OPM, a limit left out is that of the ``whole`` grid, unless all six are left out."""
    if len(items) > 6:
        raise InputError(f"{name} has too many items for a box. Check for a missing /.")
    limits = [None if item is None else whole_number(item, name) for item in items]
    limits += [None] * (6 - len(limits))
    default = whole if any(items) else before
    box = []
    for axis, n in enumerate(part.stop for part in whole):
        low, high = limits[2 * axis : 2 * axis + 2]
        low = default[axis].start + 1 if low is None else low
        high = default[axis].stop if high is None else high
        if not 1 <= low <= high <= n:
            raise InputError(
                f"{name} has {'IJK'[axis]} from {low} to {high}. "
                f"Use limits from 1 to {n}, the lower one first."
            )
        box.append(slice(low - 1, high))
    return tuple(box)


def fills_alike(items: list[str | None], box: Box, other: Box) -> bool:
    """Tell whether two boxes agree in the limits that ``items`` leaves out."""
    ours, theirs = ([end for part in b for end in (part.start, part.stop)] for b in (box, other))
    return all(item or a == b for item, a, b in zip_longest(items, ours, theirs))


def whole_number(item: str, keyword: str) -> int:
    """Return the value of an item that counts cells."""
    number = to_number(item)
    if number is None or not number.is_integer():
        raise InputError(
            f"{keyword} needs a whole number, not {quote(item)}. "
            "Correct it, or add the missing / before it."
        )
    return int(number)
