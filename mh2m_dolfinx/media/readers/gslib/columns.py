"""What the columns of a GSLIB file hold, as far as their names tell."""

import re
import warnings
from dataclasses import dataclass

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.doubts import warn_of_logarithms
from mh2m_dolfinx.media.readers.words import quote

_UNIT = re.compile(r"\(.*?\)|\[.*?\]|[_ ](?:in[_ ])?(?:md|m2?|ft|feet|met(?:re|er)s)\b")
# Petrel writes a unit and a scale after each name.
_PETREL_SUFFIX = re.compile(r"\s+\S+\s+scale\d*$")
_REALISATION = re.compile(r"[_ ]*(?:real(?:i[sz]ation)?|sim)?[_ #]*\d+$")
_SUFFIX = "(?:coord|coordinate|loc|location|pos|position|c)?"
_COORDINATES = [
    re.compile(f"x{_SUFFIX}|east(?:ing)?"),
    re.compile(f"y{_SUFFIX}|north(?:ing)?"),
    re.compile(f"z{_SUFFIX}|elev(?:ation)?|depth"),
]
_INDICES = [re.compile(f"{i}|i{x}|{i}index") for i, x in zip("ijk", "xyz", strict=True)]
_QUANTITY = "(?:k|perm|permeability|(?:hydraulic)?conductivity)"
# In the order in which they are tried. "h" is horizontal, and "" is isotropic.
_DIRECTIONS = {
    "x": re.compile(f"{_QUANTITY}(?:xx?|i)|x{_QUANTITY}"),
    "y": re.compile(f"{_QUANTITY}(?:yy?|j)|y{_QUANTITY}"),
    "z": re.compile(f"{_QUANTITY}(?:zz?|k|v|vertical)|(?:z|v|vertical){_QUANTITY}"),
    "h": re.compile(f"{_QUANTITY}(?:h|horizontal)|(?:h|horizontal){_QUANTITY}"),
    "": re.compile(f"{_QUANTITY}|.*permeability|(?:sim|simulated|sgsim|abs){_QUANTITY}"),
}
_LOGARITHM = re.compile(r"^(?:log|ln)(?:10|e)?(?:k|perm|[\W_]|$)|[\W_](?:log|ln)(?:10)?\b", re.I)
_OTHER_QUANTITY = re.compile(r"poro.*|phi|facies|ntg|sw|.*variance")


@dataclass(frozen=True)
class Columns:
    """Positions among the columns.

    Attributes:
        permeability: Those of Kx, Ky and Kz, which may be the same.
        coordinates: Those of the cell centres, by axis.
        indices: Those of the cell numbers, by axis.
    """

    permeability: list[int]
    coordinates: dict[int, int]
    indices: dict[int, int]


def identify(names: list[str]) -> Columns:
    """Find the permeability: the only column besides coordinates, or those named for it."""
    keys = [_key(name) for name in names]
    coordinates = _by_axis(_COORDINATES, keys)
    indices = _by_axis(_INDICES, keys)
    others = [i for i in range(len(keys)) if i not in [*coordinates.values(), *indices.values()]]
    if not others and 2 in indices:  # After i and j alone, k is the permeability.
        others = [indices.pop(2)]

    permeability = _permeability(names, keys, others)
    for column in set(permeability):
        if _LOGARITHM.search(names[column]):
            raise InputError(
                f"The column {quote(names[column])} seems to hold logarithms. Give the "
                "permeability itself, or rename the column if it does."
            )
        if _OTHER_QUANTITY.fullmatch(keys[column]):
            warnings.warn(
                f"The column {quote(names[column])} is read as the permeability.", stacklevel=2
            )
    warn_of_logarithms(names[column] for column in permeability)
    if ignored := [names[i] for i in others if i not in permeability]:
        read = [names[i] for i in dict.fromkeys(permeability)]
        warnings.warn(
            f"The permeability is read from {_listed(read)}. Ignored: {_listed(ignored)}.",
            stacklevel=2,
        )
    return Columns(permeability, coordinates, indices)


def _key(name: str) -> str:
    """Return a name without its case, unit, punctuation and number of realisation."""
    name = _UNIT.sub("", _PETREL_SUFFIX.sub("", name.lower())).strip()
    name = {"k11": "kx", "k22": "ky", "k33": "kz"}.get(name, name)
    return re.sub(r"[\W_]", "", _REALISATION.sub("", name))


def _by_axis(patterns: list[re.Pattern[str]], keys: list[str]) -> dict[int, int]:
    found: dict[int, int] = {}
    for axis, pattern in enumerate(patterns):
        if columns := [i for i, key in enumerate(keys) if pattern.fullmatch(key)]:
            found[axis] = columns[0]
    # A lone "z" or "k" is the name of a variable.
    return found if len(found) > 1 else {}


def _permeability(names: list[str], keys: list[str], candidates: list[int]) -> list[int]:
    found: dict[str, int] = {}
    for column in candidates:
        directions = (d for d, pattern in _DIRECTIONS.items() if pattern.fullmatch(keys[column]))
        direction = next(directions, None)
        if direction is not None and not _LOGARITHM.search(names[column]):
            found.setdefault(direction, column)
    kx = found.get("x", found.get("h", found.get("")))
    if kx is not None:
        if "x" in found and ("y" in found) != ("z" in found):
            missing = "Kz" if "y" in found else "Ky"
            warnings.warn(
                f"No column holds {missing}. {quote(names[kx])} is used instead.", stacklevel=2
            )
        return [kx, found.get("y", kx), found.get("z", kx)]
    if len({keys[column] for column in candidates}) == 1:  # One variable, or its realisations.
        return [candidates[0]] * 3
    raise InputError(
        f"It is not clear which column is the permeability: {_listed(names)}. "
        "Name one of them permeability, or three of them kx, ky and kz."
    )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(quote, names[:8])) + more
