"""A policy read as thresholds, in the paper's form and as the ages at which it drops."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.display import Displayed, Summary
from aoi_gym._utils.files import csv_text, write_files
from aoi_gym._utils.types import Json
from aoi_gym.policies.stored import ThresholdPolicy, link_layout, link_policy

FORMAT_VERSION = 5
SHOWN_COLUMNS = 9  # The printed table has at most this many values of l.


class Thresholds(Displayed):
    """The ages at which a policy for the link drops the update in flight.

    `solve(...).thresholds` gives those of the optimal policy. Print it to see them as a table.

    Args:
        policy: A function from states (δ, d, l) to actions.
        k: The number of symbols needed to decode an update.
        max_age: The oldest age δ to cover.
        bursty: Whether each state has a fourth entry, the last slot's outcome, as on a Markov
            channel.

    Examples:
        >>> from aoi_gym.baselines import solve
        >>> solve(k=5, p=0.5).thresholds.drop_ages(start_age=5)
        [1, 3, 6, 11, 24]
    """

    def __init__(
        self, policy: Callable[[Any], Any], k: int, max_age: int, bursty: bool = False
    ) -> None:
        layout = link_layout(k, bursty)
        self._policy = link_policy(policy, layout)
        if self._policy.is_random:
            raise TypeError("a random policy has no thresholds")
        self._policy = self._policy.fitted(layout)
        self._bursty = bursty
        self._outcomes = (0, 1) if bursty else (1,)
        self._usual_age: float | None = None  # The printed table is centred on it, if it is known.
        self.k = whole_number("k", k, 1)
        self.max_age = whole_number("max_age", max_age, k)

    def tau(self, d: int, start_age: int, last: int = 1) -> int:
        """Find τ(d, δ0), the fewest delivered symbols with which an update of age d is kept.

        Args:
            d: The age of the update in flight.
            start_age: The monitor's age when the update was started, δ0 = δ − d.
            last: On a Markov channel, 1 if the last slot delivered a symbol and 0 if it erased one.

        Returns:
            The threshold τ. At d = 0 it is 1 if the source starts an update, and 0 if it idles.
        """
        taus = self._taus(start_age, last)
        return int(taus[whole_number(f"d (at start_age {start_age})", d, 0, len(taus) - 1)])

    def drop_ages(self, start_age: int, last: int = 1) -> list[int | None]:
        """Find the age at which an update is dropped, for each number of delivered symbols.

        Args:
            start_age: The monitor's age when the update was started, δ0 = δ − d.
            last: On a Markov channel, 1 if the last slot delivered a symbol and 0 if it erased one.

        Returns:
            A list whose entry l is the first age d at which an update with l symbols is dropped. An
            entry is None if the update is kept up to `max_age`.
        """
        starts = self._starts(start_age, last)
        starts[0] = False  # With nothing in flight there is nothing to drop.
        return [int(d) if d else None for d in starts.argmax(axis=0)]

    def save(self, path: str | Path) -> None:
        """Write τ as one table, with a row for each starting age and a column for each d.

        The table is the whole policy. Past `max_age`, a `ThresholdPolicy` keeps its last row and
        column, and any other policy finishes the update in flight.

        Args:
            path: A file that ends in .csv or .json.

        Raises:
            ValueError: The policy has no threshold on l somewhere, so no such table can hold it.
        """
        write_files(Path(), {str(path): self.text(path)})

    def text(self, path: str | Path) -> str:
        """Make the contents that `save` would write.

        Args:
            path: A name that ends in .csv or .json.

        Returns:
            The file's text.
        """
        kind = Path(path).suffix.lower()
        if kind not in (".csv", ".json"):
            raise ValueError(f"thresholds are saved as .csv or .json, got {Path(path).name!r}")
        places = [(age, last) for age in range(self.k, self.max_age + 2) for last in self._outcomes]
        tau = np.array([self._row(*place) for place in places], np.int32)
        changes = np.flatnonzero((tau != tau[:, -1:]).any(axis=0))
        tau = tau[:, : changes.max(initial=-1) + 2]  # The last column stands for every larger d.
        columns = ["format_version", "start_age", "last_outcome"]
        columns += [f"tau_{d}" for d in range(tau.shape[1])]
        rows = (
            [FORMAT_VERSION, *place, *row.tolist()] for place, row in zip(places, tau, strict=True)
        )
        if kind == ".csv":
            return csv_text(columns, rows)
        head = {"format_version": FORMAT_VERSION, "k": self.k, "max_age": self.max_age}
        return json.dumps(head | {"columns": columns, "rows": list(rows)}) + "\n"

    def _row(self, start_age: int, last: int) -> np.ndarray:
        """τ for each d up to `max_age`."""
        d = np.arange(self.max_age + 1)
        if isinstance(self._policy, ThresholdPolicy):
            return np.asarray(self._policy.tau_at(start_age, d, last))
        row = (d == 0).astype(int)
        if start_age <= self.max_age:
            starts, taus = self._starts(start_age, last), self._taus(start_age, last)
            row[: len(taus)] = taus
            for at in np.flatnonzero(starts.sum(axis=1) > taus):
                raise ValueError(
                    f"the policy keeps the update at ({start_age + at}, {at}, {taus[at]}) "
                    "but drops one with more symbols, so it has no thresholds; use `save_policy`"
                )
        return row

    def _summary(self) -> Summary:
        held = range(0, self.k, math.ceil(self.k / SHOWN_COLUMNS))
        header = ["started at age", "last slot"][: 1 + self._bursty] + [f"l = {l}" for l in held]
        rows = []
        for record in self._some_drop_ages():
            place = [str(record["start_age"]), "delivered" if record["last_outcome"] else "erased"]
            rows.append(
                place[: 1 + self._bursty] + [str(record["drop_ages"][l] or "-") for l in held]
            )
        title = "An update with l symbols is dropped at this age."
        if any("-" in row for row in rows):
            title += f" A dash means not by age {self.max_age}."
        return Summary(title, rows, header)

    def _some_drop_ages(self) -> list[Json]:
        """At a few starting ages, around the usual one."""
        usual = min(self._usual_age or self.max_age / 8, self.max_age / 2)
        ages = sorted(
            {self.k, *(max(round(usual * share), self.k) for share in (0.5, 0.75, 1, 1.5))}
        )
        return [
            {
                "start_age": age,
                "last_outcome": last if self._bursty else None,
                "drop_ages": self.drop_ages(age, last),
            }
            for age in ages
            for last in self._outcomes
        ]

    def _taus(self, start_age: int, last: int) -> np.ndarray:
        """[d]: how many values of l in a row, from 0 up, make the policy start anew."""
        return np.logical_and.accumulate(self._starts(start_age, last), axis=1).sum(axis=1)

    def _starts(self, start_age: int, last: int) -> np.ndarray:
        """[d, l]: whether the state is valid and the policy starts a new update in it."""
        start_age = whole_number("start_age", start_age, self.k, self.max_age)
        last = whole_number("last", last, 0, 1)
        depths = np.arange(self.max_age - start_age + 1)
        starts = np.arange(self.k) <= depths[:, None]
        if isinstance(self._policy, ThresholdPolicy):  # This spares listing the states.
            tau = self._policy.tau_at(start_age, depths, last)
            return starts & (np.arange(self.k) < tau[:, None])
        d, l = np.nonzero(starts)
        states = np.column_stack([start_age + d, d, l, np.full_like(d, last)])
        starts[d, l] = self._policy(states[:, : 3 + self._bursty])
        return starts
