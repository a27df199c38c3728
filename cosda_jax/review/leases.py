"""Shares the open spots among the browser's tabs, so that no two show the same one."""

import threading
from collections.abc import Sequence

from cosda_jax.answers.journal import Spot

AHEAD = 8  # spots that a tab holds


class Leases:
    """The spots that each tab was last given."""

    def __init__(self) -> None:
        self._held: dict[str, list[Spot]] = {}
        self._lock = threading.Lock()

    def renew(self, tab: str, spots: Sequence[Spot]) -> list[Spot]:
        """Gives a tab those of `spots` that it holds, and then some that no other tab holds."""
        with self._lock:
            taken = {spot for own in self._held.values() for spot in own}
            kept = [spot for spot in self._held.get(tab, ()) if spot in spots]
            self._held[tab] = [*kept, *(spot for spot in spots if spot not in taken)][:AHEAD]
            return self._held[tab]

    def hand_back(self, tab: str, spot: Spot) -> None:
        """Keeps a spot for the tab that has undone its answer."""
        with self._lock:
            self._held[tab] = list(dict.fromkeys([spot, *self._held.get(tab, ())]))
