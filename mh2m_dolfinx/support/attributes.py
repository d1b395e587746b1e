"""Refusing assignments that would look like a change, and be none."""

import re
from typing import Any, ClassVar

from mh2m_dolfinx.errors import InputError


class FixedAttributeError(InputError, AttributeError):
    """Also an ``AttributeError``, as Python raises for a property without a setter."""


class FixedAttributes:
    """A base class that refuses to assign to some names. All others are the user's to set.

    Attributes:
        _fixed_names: The constructor's arguments and the computed members, separated by spaces.
        _how_to_change: What to do instead.
    """

    _fixed_names: ClassVar[str]
    _how_to_change: ClassVar[str]

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        # A user's subclass may keep attributes of its own under these names.
        if name in self._fixed_names.split() and kind.__module__.startswith("mh2m_dolfinx."):
            last_word = re.findall("[A-Z][a-z]+|[A-Z]+$", kind.__name__)[-1].lower()
            raise FixedAttributeError(
                f"Assigning to {last_word}.{name} would have no effect. {self._how_to_change}"
            )
        super().__setattr__(name, value)
