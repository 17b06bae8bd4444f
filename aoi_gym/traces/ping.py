"""The output of `ping`: Linux, BSD, macOS and BusyBox number their lines, and Windows does not."""

import re

import numpy as np

from aoi_gym.traces import counters

_NUMBERED = re.compile(r"(?:icmp_[sr]eq[= ]|: seq=)(\d{1,15})(.*)", re.IGNORECASE)
_ANSWERED = re.compile(r"ttl=\d|hlim=\d|time[=<]", re.IGNORECASE)
_WINDOWS = re.compile(
    r"(?im)^[ \t]*(?:reply from|request timed out|general failure|destination \w+ unreachable"
    r"|ping: transmit failed).*"
)
_SENT = re.compile(r"(?i)\b(\d{1,15}) packets transmitted|packets: sent = (\d{1,15})")
_HEADER = re.compile(r"(?im)^PING6?[ (].*?(bytes of data|data bytes|\d bytes\))")


def recognises(text: str) -> bool:
    head = text[:16384]
    return bool(
        re.search(r"(?i)icmp_[sr]eq=\d|: seq=\d|for icmp_seq \d", head)
        or _WINDOWS.search(head)
        or _HEADER.search(head)
    )


def read(text: str, on_reset: str | None, notes: list[str]) -> np.ndarray:
    notes.append("ping output")
    totals = [int(unix or windows) for unix, windows in _SENT.findall(text[-4096:])]
    rows = [(int(m[1]), bool(_ANSWERED.search(m[2]))) for m in _NUMBERED.finditer(text)]
    if not rows:
        trace = np.array([bool(_ANSWERED.search(line)) for line in _WINDOWS.findall(text)])
        if not trace.any():
            raise ValueError("the trace has no deliveries: no ping was answered")
        if totals and len(trace) < totals[-1]:
            raise ValueError(
                f"ping sent {totals[-1]} requests, but only {len(trace)} lines are understood"
            )
        return trace

    numbers, answered = np.array(rows).T
    headers = _HEADER.findall(text)
    if len(headers) > 1 and on_reset is None:
        raise ValueError(
            'it holds several runs of ping; on_reset="join" (--on-reset join) puts them end to end'
        )
    trace = counters.to_trace(numbers, answered == 1, on_reset, notes)
    if len(headers) != 1:
        return trace
    # Requests lost before the first line or after the last show only in the header and the total.
    first = int(numbers[: counters.NEARBY].min())
    before = first - (first > 0 and _counts_from_one(text, headers[0]))
    after = totals[-1] - before - len(trace) if totals else 0
    if after < 0 or (not totals and before > counters.WRAP_GAP):
        return trace  # lines were cut from the start
    counters.check_length(before + len(trace) + after)
    if before or after:
        notes.append(f"requests lost before the first line: {before}, and after the last: {after}")
    return np.pad(trace, (before, after))


def _counts_from_one(text: str, header_ending: str) -> bool:
    """Only Linux's iputils does. Over IPv6 its header is like BSD's, but its total has a time."""
    return header_ending.lower() == "bytes of data" or "loss, time " in text[-4096:].lower()
