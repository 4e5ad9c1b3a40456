"""A small cache of the results that were last asked for."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """Holds at most `capacity` results, and drops the one that has gone unused the longest."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._items: dict[Hashable, T] = {}

    def clear(self) -> None:
        self._items.clear()

    def get(self, key: Hashable, make: Callable[[], T], keep: bool = True) -> T:
        """Return the result for `key`. If there is none, `make` it, and store it if told to."""
        item = self._items.pop(key, None)
        if item is None:
            if not keep:
                return make()
            self._make_room()  # This comes first, so that the new result can use that memory.
            item = make()
        self._items[key] = item
        return item

    def take(self, key: Hashable) -> T | None:
        """Remove the result for `key` and return it, so that no other thread can have it too."""
        return self._items.pop(key, None)

    def put(self, key: Hashable, item: T) -> None:
        self._make_room()
        self._items[key] = item

    def _make_room(self) -> None:
        if (surplus := len(self._items) + 1 - self.capacity) > 0:
            for key in list(self._items)[:surplus]:
                self._items.pop(key, None)  # Another thread may have taken it meanwhile.
