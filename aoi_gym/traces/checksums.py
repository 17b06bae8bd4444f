"""Frames that failed their CRC. They are lost, and their counters may be garbage."""

import re

import numpy as np

from aoi_gym.traces import names
from aoi_gym.traces.advice import Refusal, Remedy
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request, listing

_CHECK = r"(?:crc|fcs|checksum)"
_GOOD = r"ok|good|valid|pass(?:ed)?|correct|success"
_BAD = r"bad|err(?:or)?s?|fail(?:ed|ure)?|invalid|wrong|mismatch|corrupt(?:ed)?|nok|ko"
_NAME = re.compile(
    rf"(?:rx|phy|payload|frame|packet)?({_GOOD}|{_BAD})?{_CHECK}({_GOOD}|{_BAD})?"
    r"(?:status|check|flag|result)?"
)
_VERDICT = re.compile(rf"(?:{_CHECK}[ _-]?)?(?:({_GOOD})|{_BAD})(?:[ _-]?{_CHECK})?")
MAX_VERDICTS = 4  # a column with more values holds the checksums themselves
FRAMES_A_ROW = 4  # a failed frame's counter is believed this near to a good one


def is_checksum(column: Column) -> bool:
    """Whether it tells the frames that passed from those that failed."""
    values = [value.lower() for value in column.values]
    if not 2 <= len(column.all_values) <= MAX_VERDICTS:
        return False
    in_words = all(map(_VERDICT.fullmatch, values)) and re.search(_CHECK, " ".join(values))
    return bool(_NAME.fullmatch(column.plain) or in_words)


def passed(column: Column, request: Request) -> np.ndarray:
    """For each row, whether its frame passed."""
    request.note(f"frames that fail the check in {column} are losses")
    values = {value.lower() for value in column.values}
    wanted = {value.lower() for value in request.delivered or []}
    if wanted & values:
        return column.where(lambda cell: cell.lower() in wanted)
    if values <= names.BITS.keys() and len(values) > 1:
        one_passes = _one_passes(column, request)
        return column.where(lambda cell: names.BITS.get(cell.lower()) == one_passes)
    verdicts = {value: _VERDICT.fullmatch(value) for value in values}
    good = {value for value, verdict in verdicts.items() if verdict and verdict[1]}
    if good and all(verdicts.values()):
        return column.where(lambda cell: cell.lower() in good)
    codes = {value for value in values if not verdicts[value] and value[-1].isdigit()}
    remedies = [
        Remedy(f"{value!r} means that it passed", {"column": column.key, "delivered": [value]})
        for value in column.values
        if value.lower() in good | codes
    ]
    raise Refusal(
        f"{column} seems to say which frames passed their CRC, and holds {listing(column.values)}",
        remedies,
    )


def _one_passes(column: Column, request: Request) -> bool:
    """Whether 1 means that a frame passed: by the user's word, or by a name such as crc_ok."""
    name = _NAME.fullmatch(column.plain)
    assert name is not None
    word = name[1] or name[2]
    if request.ones and (not word or request.column is not None):
        return request.ones == "delivered"
    if word:
        return bool(re.fullmatch(_GOOD, word))
    raise Refusal(
        f"{column} marks the frames that failed their CRC, which are lost, but not how",
        [
            Remedy("1 means that a frame passed", {"ones": "delivered"}),
            Remedy("1 means that it failed", {"ones": "lost"}),
        ],
    )


def believable(counter: Column, passed: np.ndarray, request: Request) -> np.ndarray:
    """The rows to keep. Between two good frames, the gap in the counter already shows a loss.

    At the end of a run only the failed frame's own counter does, if it fits its neighbour.
    """
    good = np.flatnonzero(passed)
    failed = np.flatnonzero(~passed)
    if not len(good):
        raise ValueError("the trace has no deliveries: every frame failed its CRC")
    numbers = counter.measurements / (request.counter_step or 1)
    if np.nansum(np.sign(np.diff(numbers[good]))) < 0:
        numbers = -numbers
    # For each failed frame, the good ones on either side.
    place = np.searchsorted(good, failed)
    before, after = good[np.maximum(place - 1, 0)], good[np.minimum(place, len(good) - 1)]

    def fits(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        rise = numbers[later] - numbers[earlier]
        return np.asarray((rise > 0) & (rise <= FRAMES_A_ROW * (later - earlier)))

    at_an_end = (before == after) | (numbers[after] < numbers[before])
    keep = passed.copy()
    keep[failed] = at_an_end & (fits(before, failed) | fits(failed, after))
    return keep
