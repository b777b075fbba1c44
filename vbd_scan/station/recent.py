"""What a watch remembers of each path, for as long as it keeps meeting that path."""

from typing import Generic, TypeVar

T = TypeVar("T")


class Recent(Generic[T]):
    """Paths are held as their hashes, which are keyed afresh in each process."""

    def __init__(self) -> None:
        self._met: dict[int, T] = {}
        self._before: dict[int, T] = {}

    def get(self, path: str) -> T | None:
        key = hash(path)
        if key in self._before:
            self._met[key] = self._before.pop(key)
        return self._met.get(key)

    def set(self, path: str, value: T) -> None:
        self._before.pop(hash(path), None)
        self._met[hash(path)] = value

    def forget(self, path: str) -> None:
        self._before.pop(hash(path), None)
        self._met.pop(hash(path), None)

    def age(self) -> None:
        """Forget the paths that were not met since the last call."""
        self._before, self._met = self._met, {}
