"""The totals that a log states, against what was read from it."""

import re
from typing import NamedTuple

import numpy as np

from aoi_gym.traces.counters import check_length
from aoi_gym.traces.request import Request

_WORDS = {
    "sent": "sent|transmitted",
    "received": "received|delivered",
    "lost": "lost|dropped|missing",
}
_THINGS = r"(?:packets?|frames?|messages?|pkts|datagrams|uplinks)"
_COUNT = r"(\d{1,15})(?![\d/%-]|[.,:]\d| ?%)"


class Totals(NamedTuple):
    sent: int | None = None
    received: int | None = None
    lost: int | None = None

    def __bool__(self) -> bool:
        return any(count is not None for count in self)


def stated(text: str) -> Totals:
    """From words such as "93 packets received" or "sent: 100". The last of each counts."""
    found = {}
    for name, words in _WORDS.items():
        after = rf"(?i)(?:\b|_)(?:{words})(?:[ _]?{_THINGS})? *[:=] *{_COUNT}"
        before = rf"(?i)(?<![\d:./=-]){_COUNT} (?:{_THINGS} )?(?:{words})\b"
        if counts := re.findall(after, text) or re.findall(before, text):
            found[name] = int(counts[-1])
    return Totals(**found)


def reconcile(
    trace: np.ndarray, totals: Totals, before: int | None, request: Request
) -> np.ndarray:
    """Add the losses at either end that only the totals show, or refuse if they disagree.

    Args:
        before: How many frames were sent before the trace's first, if that is known.
    """
    delivered = int(trace.sum())
    sent = totals.sent
    if sent is None and totals.lost is not None:
        sent = delivered + totals.lost
    received = totals.received
    if received is None and sent is not None and totals.lost is not None:
        received = sent - totals.lost
    unseen = 0 if sent is None else sent - len(trace)
    # Frames that no line shows can be placed only if it is known how many came first.
    can_be_placed = unseen == 0 or (before is not None and 0 <= before <= unseen)
    if received not in (None, delivered) or not can_be_placed:
        counts = totals._asdict().items()
        says = ", ".join(f"{count:,} {name}" for name, count in counts if count is not None)
        raise ValueError(
            f"its own totals say {says}, but its lines show {delivered:,} delivered of "
            f"{len(trace):,}. If part of the log was cut out, remove the totals too"
        )
    if not unseen:
        return trace
    assert before is not None
    return padded(trace, before, unseen - before, request)


def padded(trace: np.ndarray, before: int, after: int, request: Request) -> np.ndarray:
    check_length(before + len(trace) + after)
    if before or after:
        request.note(f"lost before the first line: {before:,}, and after the last: {after:,}")
    return np.pad(trace, (before, after))
