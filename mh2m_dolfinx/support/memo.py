"""Remembering results that are costly to compute again."""

from collections.abc import Callable, Hashable


class Memo[V]:
    """Results by key, for arguments that ``functools.cache`` cannot take.

    Args:
        size: How many results to keep. The oldest goes first. By default all are kept.
    """

    def __init__(self, size: int | None = None):
        self._size = size
        self._results: dict[Hashable, V] = {}

    def get(self, key: Hashable, compute: Callable[[], V]) -> V:
        """The result for this key, from ``compute`` unless it is known.

        If ``compute`` is collective, all ranks must have met the same keys.

        Args:
            key: Everything that the result depends on.
            compute: Makes the result, and takes no arguments.
        """
        if key not in self._results:
            if len(self._results) == self._size:
                del self._results[next(iter(self._results))]
            self._results[key] = compute()
        return self._results[key]


class Same:
    """A key that is equal only for the very same object, which it keeps alive.

    Args:
        item: The object. It need not be hashable.
    """

    def __init__(self, item: object):
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other._item is self._item
