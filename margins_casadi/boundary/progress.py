"""Tells the caller what a search is doing: by a function, on a bar, and in the log."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from margins_casadi._bars import bar
from margins_casadi.results import Iteration

logger = logging.getLogger("margins_casadi")

Progress = bool | Callable[[Iteration], object] | None
_BAR = "{desc}: {n} simulations in {elapsed}{postfix}"


class Reporter:
    """Reports one search. `progress` is its argument of that name, and gets `shown(entry)`.

    Attributes
    ----------
    interval : int
        After so many simulations with no iterate, a function gets the last value that recovered.
    """

    interval = 10

    def __init__(
        self, progress: Progress, shown: Callable[[Iteration], Iteration] = lambda entry: entry
    ) -> None:
        if not isinstance(progress, bool | None) and not callable(progress):
            raise ValueError(
                f"progress must be True, or a function of one Iteration, not {progress!r}"
            )
        self._function = progress if callable(progress) else None
        self._wants_bar, self._heard_at = progress is True, 0
        self._bar: Any = None
        self._stage, self._shown = "", shown

    def stage(self, text: str) -> None:
        """Say what the search turns to."""
        if text == self._stage:
            return
        self._stage = text
        logger.info("%s", text)
        if self._wants_bar and self._bar is None:
            self._bar = bar(desc=text, bar_format=_BAR, miniters=0)
        elif self._bar is not None:
            self._bar.set_description_str(text, refresh=False)

    def iterate(self, entry: Iteration) -> None:
        """Report an entry of a history."""
        logger.info(
            "iterate at distance %.7g, after %d simulations", entry.distance, entry.simulations
        )
        if self._bar is not None:
            self._bar.set_postfix_str(f"distance {entry.distance:.6g}", refresh=False)
        self._tell(entry)

    def simulated(self, count: int, recovering: Callable[[], Iteration | None]) -> None:
        """Count a run. `recovering` gives the last that recovered, for a stage without iterates."""
        if self._bar is not None:
            self._bar.update(count - self._bar.n)
        is_due = self._function is not None and count - self._heard_at >= self.interval
        if is_due and (entry := recovering()) is not None:
            self._tell(entry)

    def _tell(self, entry: Iteration) -> None:
        self._heard_at = entry.simulations
        if self._function is not None:
            self._function(self._shown(entry))

    def tick(self) -> None:
        """Keep the bar's clock going through a long run."""
        if self._bar is not None:
            self._bar.update(0)

    def close(self, ending: str) -> None:
        """Say how the search ended, and leave the bar."""
        logger.info("%s", ending)
        if self._bar is not None:
            self._bar.set_description_str(ending, refresh=False)
            self._bar.close()
