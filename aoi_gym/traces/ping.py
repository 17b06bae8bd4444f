"""The English output of `ping`. Linux, BSD, macOS and BusyBox number their lines; Windows not."""

import re
from dataclasses import replace

import numpy as np

from aoi_gym.core.trace import MAX_SLOTS
from aoi_gym.traces.counters import MAX_LATENESS, padded, slots_of, to_trace
from aoi_gym.traces.request import Request

# The text is in lower case, and a time may stand before each line.
_HEADER = r"ping(?<!\wping)(?=(?:6|ing)?[ (].*\d.* bytes)"  # A search for a word is quick.
_NUMBERED = re.compile(r"(?m)^(.*(?:icmp_[sr]eq[= ]|: seq=)(\d{1,15}).*)")
_REPLY = re.compile(r"from (\S+).*[:,] .*(?:ttl=|hlim=|time[=<])\d(?!.*(?:checksum|dup))")
_UNNUMBERED = re.compile(r"(?m)^.*(?:reply from|timed out|fail|unreach|error|resources|negotiat).*")
_TOTALS = re.compile(r"(?<!\d)(\d+)(?: packets transmitted,|, received =) (\d+)")


def recognises(text: str) -> bool:
    forms = r"icmp_[sr]eq=\d|bytes from .*: seq=\d|reply from \S+: .*time[=<]\d"
    return bool(re.search(forms, text[:16384].lower()))


def read(text: str, request: Request) -> np.ndarray:
    request.reject("ping output", "ones", "column", "delivered", "counter_step")
    request.notes.append("ping output")
    runs = re.sub(_HEADER, "\0ping", text.lower()).split("\0")  # The text itself has no NUL.
    runs = [run for run in runs if re.match(_HEADER, run) or _REPLY.search(run)]
    for key, hosts in request.where.items():
        runs = [run for run in runs if set(hosts) & set(re.split(r"[ ()[\]]", run.split("\n")[0]))]
        if key != "host" or not runs:
            raise ValueError("in ping output, where= takes a 'host' that a run's first line names")
    answering = sorted({host.rstrip(":,") for run in runs for host in _REPLY.findall(run)})
    if len(answering) > len(request.where.get("host", "1")):
        raise ValueError(f"several hosts answer: {answering[:9]}. Give where= a host, or pattern=")
    if len(runs) > 1 and request.on_reset != "join":
        raise ValueError(f"it holds {len(runs)} runs of ping; on_reset='join' puts them end to end")
    return np.concatenate([_run(run, request) for run in runs or [""]])


def _run(text: str, request: Request) -> np.ndarray:
    counts = (line for line in text.split("\n") if "transmitted" in line or "received" in line)
    totals = _TOTALS.findall("\n".join(counts))
    errors = 0
    if lines := _NUMBERED.findall(text):
        trace, first = _numbered(lines, request)
        is_linux = re.search(r"\d\(\d+\) bytes|\) \d+ data bytes|loss, time", text)
        if totals or re.match(_HEADER, text):  # Only Linux counts from 1.
            trace = padded(trace, max(first - bool(is_linux), 0), 0)
    else:
        trace = np.array([bool(_REPLY.search(line)) for line in _UNNUMBERED.findall(text)], bool)
        errors = text.count("reply from") - trace.sum()  # Windows counts these as received.
    if not totals and ("% " in text or not trace.size):
        raise ValueError("it is not ping's output in English. Give pattern=")
    sent, received = map(int, totals[0]) if totals else (len(trace), trace.sum())
    # Windows lists every request, unless Ctrl-C cuts off the last.
    most_unlisted = 1 if ", received =" in text else MAX_SLOTS
    agrees = 0 <= sent - len(trace) <= most_unlisted and 0 <= received - trace.sum() <= errors
    if len(totals) > 1 or not agrees:
        raise ValueError(f"{trace.sum()} replies contradict its own totals, {received} of {sent}")
    return padded(trace, 0, sent - len(trace))


def _numbered(lines: list[tuple[str, str]], request: Request) -> tuple[np.ndarray, int]:
    """The trace, and the number of its first slot."""
    numbers = np.array([int(number) for _, number in lines], np.uint64)
    answered = np.array([bool(_REPLY.search(line)) for line, _ in lines])
    request = replace(request, counter_step=1, max_outage=request.max_outage or MAX_SLOTS)
    # A reply may come long after its timeout. Only a number answered anew shows a restart.
    slots = slots_of(numbers, replace(request, on_reset="sort"))
    if answered.sum() > to_trace(slots, answered).sum() or slots[0] > MAX_LATENESS:
        slots = slots_of(numbers, request)
    return to_trace(slots, answered), int(numbers[slots.argmin()])
