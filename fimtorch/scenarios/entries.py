"""The entries of `scenario.apertures` and `scenario.links`, where a name beats a kind in any order."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from fimtorch.errors import InputError, warn
from fimtorch.model.apertures.aperture import is_unset

EntryKeys = Mapping[str, Any]  # of one aperture or link, with values that are not checked yet
GivenEntries = Mapping[str, EntryKeys | None]  # by a name or a kind; None removes what it names
# For each quantity: the ways to state it, each with its keys.
Alternatives = Sequence[Sequence[Collection[str]]]


class EntryValue(NamedTuple):
    """A key's value, and the entry that it stands in. A default has no entry."""

    value: Any
    entry: str | None = None


Layer = dict[str, EntryValue]


class Entries:
    """A setting's keys by entry, and a record of which ones took effect.

    Args:
        setting: The setting's name, for messages.
        given: Keys with values, or None, by an aperture's or a link's name or kind.
        alternatives: The alternative ways to state a quantity. Within one entry, the first way wins.
    """

    def __init__(self, setting: str, given: GivenEntries | None, alternatives: Alternatives) -> None:
        self.setting = setting
        self.alternatives = alternatives
        self.given: GivenEntries = given or {}
        self._used: set[tuple[str | None, str]] = set()
        for entry, keys in self.given.items():
            if not (keys is None or isinstance(keys, Mapping)):
                raise InputError(f"{setting}.{entry}: found {keys!r}, expected keys with values, or null")

    def is_null(self, entry: str) -> bool:
        return self.given.get(entry, {}) is None

    def layer(self, entry: str, wanted: Callable[[str], bool] = lambda key: True) -> Layer:
        """Return an entry's keys. None stays, since it removes a key, but MATLAB's [] counts as absent."""
        keys = (self.given.get(entry) or {}).items()
        return {
            key: EntryValue(x, entry) for key, x in keys if wanted(key) and (x is None or not is_unset(x))
        }

    def merged(self, defaults: EntryKeys, *layers: Layer) -> Layer:
        """Lay each layer over the earlier ones. One way to state a quantity replaces the other ways."""
        found = {key: EntryValue(x) for key, x in defaults.items()}
        for layer in layers:
            found |= layer
            stated = {key for key, x in layer.items() if x.value is not None and x.value is not False}
            for ways in self.alternatives:
                if winner := next((keys for keys in ways if not stated.isdisjoint(keys)), None):
                    removals = layer.keys() - stated
                    losers = {key for keys in ways for key in keys if key not in winner} - removals
                    found = {key: x for key, x in found.items() if key not in losers}
        self._used |= {(x.entry, key) for key, x in found.items()}
        return found

    def warn_of_unused(self) -> None:
        for entry in self.given:
            for key, x in self.layer(entry).items():
                if x.value is not None and (entry, key) not in self._used:
                    warn(
                        f"{self.setting}.{entry}.{key}: has no effect; whatever it applies to is removed,"
                        " or has another key that takes its place"
                    )
