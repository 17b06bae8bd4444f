"""Reading loss logs, and running on them."""

import json
import re
from pathlib import Path

import numpy as np
import plain
from timing import case, sizes

from aoi_gym import read_trace, trace_from_counters
from aoi_gym.baselines import hindsight, replay, restart

LOOP = "floor: a Python loop"
ROWS = sizes("{} rows", 10**5, 10**6)
FEWER_ROWS = sizes("{} rows", 20_000, 200_000)
SLOTS = sizes("{} slots", 20_000, 200_000)


def outcomes(slots):
    return np.random.default_rng(0).random(slots) < 0.5


def counters(rows):
    return np.flatnonzero(outcomes(2 * rows)).tolist()


def write(name, lines):
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def four_columns(rows):
    lines = (f"{n / 4},7,{n},{-70 - n % 9}" for n in counters(rows))
    return write("log.csv", ["time,node,seq,rssi", *lines])


@case("read_trace: four columns", "floor: np.loadtxt", ROWS)
def table(rows):
    log = four_columns(rows)
    return lambda: read_trace(log), lambda: np.loadtxt(log, delimiter=",", skiprows=1)


@case("read_trace: 0 or 1", "floor: np.loadtxt", ROWS)
def bits(rows):
    log = write("log.txt", np.where(outcomes(rows), "1", "0").tolist())
    return lambda: read_trace(log, ones="delivered"), lambda: np.loadtxt(log, int)


@case("read_trace: JSON", "floor: json.loads", FEWER_ROWS)
def records(rows):
    log = write("log.json", [json.dumps([{"seq": n, "rssi": -70} for n in counters(rows)])])
    return lambda: read_trace(log), lambda: json.loads(Path(log).read_text())


@case("read_trace: ping", "floor: re.findall", sizes("{} rows", 3000, 30_000))
def ping(rows):
    replies = (f"64 bytes from gateway: icmp_seq={n + 1} ttl=64 time=9 ms" for n in counters(rows))
    log = write("ping.txt", ["PING gateway (192.0.2.1) 56(84) bytes of data.", *replies])
    return (
        lambda: read_trace(log),
        lambda: list(map(int, re.findall(r"icmp_seq=(\d+)", Path(log).read_text()))),
    )


@case("trace_from_counters", "floor: NumPy's indexing", ROWS)
def from_counters(rows):
    numbers = np.array(counters(rows))
    return (
        lambda: trace_from_counters(numbers),
        lambda: np.zeros(numbers.max() + 1, bool).put(numbers, True),
    )


def beside_a_loop(run, slots):
    trace = outcomes(slots)
    return lambda: run(trace), lambda: plain.replay(plain.impatient, trace.tolist(), k=5)


@case("replay: a function", LOOP, SLOTS)
def function(slots):
    return beside_a_loop(lambda trace: replay(plain.impatient, trace, k=5), slots)


@case("replay: thresholds", LOOP, SLOTS)
def thresholds(slots):
    return beside_a_loop(lambda trace: replay(restart, trace, k=5), slots)


@case("hindsight", LOOP, SLOTS)
def best_schedule(slots):
    return beside_a_loop(lambda trace: hindsight(trace, k=5), slots)
