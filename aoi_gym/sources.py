"""Seven sources from the literature. Each is written as you would write your own.

In all of them a slot costs `age ** age_exponent`, plus `energy_price` for any action but 0. The
age is the first entry, and an old one changes nothing but the cost. Their tables rely on that.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from aoi_gym._utils.checks import number_in, whole_number
from aoi_gym.custom.source import Source, coin

__all__ = ["Arrivals", "AtWill", "Fading", "Harq", "Harvester", "IncorrectAge", "Rateless"]

WAIT, SEND, RESEND = 0, 1, 2
CONTINUE, START = 1, 2
NO_PACKET = -1


@dataclass(frozen=True)
class _Priced(Source):
    """The cost that all seven share."""

    _: KW_ONLY
    age_exponent: float = 1
    energy_price: float = 0

    def __post_init__(self) -> None:
        number_in("age_exponent", self.age_exponent, "(0, 8]")
        number_in("energy_price", self.energy_price, "[0, 1e12]")

    def cost(self, state: Any, action: int) -> float:
        return float(float(state.age) ** self.age_exponent + self.energy_price * (action != WAIT))

    def _check(self, **intervals: str) -> None:
        _Priced.__post_init__(self)
        for name, interval in intervals.items():
            number_in(name, getattr(self, name), interval)


class Age(NamedTuple):
    age: int


@dataclass(frozen=True)
class AtWill(_Priced):
    """A source that can take a fresh sample in any slot. A delivery makes the age 1.

    Args:
        p: The probability that a transmission is delivered.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".

    Examples:
        >>> from aoi_gym.baselines import solve
        >>> round(solve(sources=[AtWill(0.5)]).average_cost, 5)
        2.0
    """

    p: float

    start = Age(age=1)
    actions = ("wait", "send")
    ages = ("age",)

    def __post_init__(self) -> None:
        self._check(p="(0, 1]")

    def outcomes(self, state: Age, action: int) -> Iterator[tuple[float, Age]]:
        for delivered, probability in coin(self.p if action == SEND else 0.0):
            yield probability, Age(1 if delivered else state.age + 1)


class Buffered(NamedTuple):
    age: int
    held: int  # the age of the packet that waits, or −1 if there is none


@dataclass(frozen=True)
class Arrivals(_Priced):
    """A source whose packets arrive at random. A new packet replaces the one that is waiting.

    Args:
        p: The probability that a transmission is delivered.
        rate: The probability that a packet arrives in a slot.
        buffer: Whether an undelivered packet is kept. Without a buffer it is lost.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    p: float
    rate: float
    buffer: bool = True

    start = Buffered(age=1, held=0)
    actions = ("wait", "send")
    ages = ("age", "held")

    def __post_init__(self) -> None:
        self._check(p="(0, 1]", rate="(0, 1]")
        if self.buffer not in (True, False):
            raise TypeError(f"buffer must be True or False, got {self.buffer!r}")

    def outcomes(self, state: Buffered, action: int) -> Iterator[tuple[float, Buffered]]:
        has_packet = state.held != NO_PACKET
        for delivered, p_link in coin(self.p if action == SEND and has_packet else 0.0):
            age = state.held + 1 if delivered else state.age + 1
            kept = self.buffer and has_packet and not delivered
            yield p_link * self.rate, Buffered(age, 0)
            yield p_link * (1 - self.rate), Buffered(age, state.held + 1 if kept else NO_PACKET)

    def resource_use(self, state: Buffered, action: int) -> float:
        """With no packet, nothing is sent."""
        return float(action == SEND and state.held != NO_PACKET)


class Faded(NamedTuple):
    age: int
    good: int  # 1 if the channel is good in this slot


@dataclass(frozen=True)
class Fading(_Priced):
    """Like `AtWill`, but on a Gilbert–Elliott channel, which is good or bad in each slot.

    The source sees the channel's state before it decides.

    Args:
        p_good: The probability of delivery in the good state.
        p_bad: The probability of delivery in the bad state.
        stay_good: The probability that a good slot is followed by a good one.
        stay_bad: The probability that a bad slot is followed by a bad one.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    p_good: float
    p_bad: float
    stay_good: float
    stay_bad: float

    start = Faded(age=1, good=1)
    actions = ("wait", "send")
    ages = ("age",)

    def __post_init__(self) -> None:
        self._check(p_good="[0, 1]", p_bad="[0, 1]", stay_good="[0, 1]", stay_bad="[0, 1]")

    def outcomes(self, state: Faded, action: int) -> Iterator[tuple[float, Faded]]:
        p = self.p_good if state.good else self.p_bad
        for delivered, p_link in coin(p if action == SEND else 0.0):
            for good, p_channel in coin(self.stay_good if state.good else 1 - self.stay_bad):
                yield p_link * p_channel, Faded(1 if delivered else state.age + 1, int(good))


class Charged(NamedTuple):
    age: int
    charge: int


@dataclass(frozen=True)
class Harvester(_Priced):
    """A sensor that harvests its energy. Each transmission takes one unit from its battery.

    Args:
        p: The probability that a transmission is delivered.
        rate: The probability that a unit of energy arrives in a slot.
        battery: How many units of energy the battery holds.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    p: float
    rate: float
    battery: int

    start = Charged(age=1, charge=0)
    actions = ("wait", "send")
    ages = ("age",)

    def __post_init__(self) -> None:
        self._check(p="(0, 1]", rate="(0, 1]")
        object.__setattr__(self, "battery", whole_number("battery", self.battery, 1, 10_000))

    def outcomes(self, state: Charged, action: int) -> Iterator[tuple[float, Charged]]:
        sends = action == SEND and state.charge > 0
        for delivered, p_link in coin(self.p if sends else 0.0):
            for harvested, p_energy in coin(self.rate):
                charge = min(state.charge - sends + harvested, self.battery)
                yield p_link * p_energy, Charged(1 if delivered else state.age + 1, charge)

    def resource_use(self, state: Charged, action: int) -> float:
        """With an empty battery, nothing is sent."""
        return float(action == SEND and state.charge > 0)


class Tried(NamedTuple):
    age: int
    tries: int  # the failures of the packet in hand, or 0 if there is none


@dataclass(frozen=True)
class Harq(_Priced):
    """A source with hybrid ARQ: a packet that is sent again is older, but more likely decoded.

    The actions are "wait", "send" and "resend". Waiting drops the current packet. If there is no
    packet to send again, "resend" sends a new one.

    Args:
        error: The probability that a first transmission fails.
        gain: Each failed transmission multiplies the packet's probability of failure by this.
        retries: How many times a packet may be sent again before it is dropped.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    error: float
    gain: float
    retries: int

    start = Tried(age=1, tries=0)
    actions = ("wait", "send", "resend")
    ages = ("age",)

    def __post_init__(self) -> None:
        self._check(error="[0, 1)", gain="[0, 1]")
        object.__setattr__(self, "retries", whole_number("retries", self.retries, 0, 1000))

    def outcomes(self, state: Tried, action: int) -> Iterator[tuple[float, Tried]]:
        if action == WAIT:
            yield 1.0, Tried(state.age + 1, 0)
            return
        tries = state.tries if action == RESEND else 0
        failure = self.error * self.gain**tries
        yield 1 - failure, Tried(tries + 1, 0)
        yield failure, Tried(state.age + 1, tries + 1 if tries < self.retries else 0)


@dataclass(frozen=True)
class IncorrectAge(_Priced):
    """A source whose age is the age of incorrect information.

    The monitor tracks a Markov process with two values. The age is the number of slots for which
    the monitor's value has been wrong, and is 0 while it is right.

    Args:
        p: The probability that a transmission is delivered.
        stay: The probability that the process keeps its value in a slot.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    p: float
    stay: float

    start = Age(age=0)
    actions = ("wait", "send")
    ages = ("age",)

    def __post_init__(self) -> None:
        self._check(p="(0, 1]", stay="[0, 1]")

    def outcomes(self, state: Age, action: int) -> Iterator[tuple[float, Age]]:
        for delivered, p_link in coin(self.p if action == SEND else 0.0):
            knows = delivered or state.age == 0
            for right, p_process in coin(self.stay if knows else 1 - self.stay):
                yield p_link * p_process, Age(0 if right else state.age + 1)


class Coded(NamedTuple):
    age: int
    d: int  # the age of the update in flight, or 0 if there is none
    l: int  # that update's delivered symbols


@dataclass(frozen=True)
class Rateless(_Priced):
    """The paper's source: an update is decoded once any k of its coded symbols have arrived.

    Args:
        k: The number of symbols needed to decode an update.
        p: The probability that a symbol is delivered.
        age_exponent: A slot costs the age to this power.
        energy_price: A cost that is added in each slot with an action other than "wait".
    """

    k: int
    p: float

    actions = ("wait", "continue", "start")
    ages = ("age", "d")

    def __post_init__(self) -> None:
        self._check(p="(0, 1]")
        object.__setattr__(self, "k", whole_number("k", self.k, 1, 100))

    @property
    def start(self) -> Coded:
        """An update has just been decoded, in the least possible time."""
        return Coded(age=self.k, d=0, l=0)

    def outcomes(self, state: Coded, action: int) -> Iterator[tuple[float, Coded]]:
        if action != START and state.d == 0:
            yield 1.0, Coded(state.age + 1, 0, 0)
            return
        d, l = (1, 0) if action == START else (state.d + 1, state.l)
        for delivered, probability in coin(0.0 if action == WAIT else self.p):
            decoded = l + delivered == self.k
            yield probability, Coded(d, 0, 0) if decoded else Coded(state.age + 1, d, l + delivered)

    def default_action(self, state: Coded) -> int:
        return CONTINUE if state.l > 0 else START

    def resource_use(self, state: Coded, action: int) -> float:
        """With no update in flight, continuing sends nothing."""
        return float(action == START or (action == CONTINUE and state.d > 0))
