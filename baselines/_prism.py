"""The capped link in the PRISM language, for model checkers such as Storm."""

from typing import NamedTuple

from aoi_gym.model import Model


class Branch(NamedTuple):
    """One outcome of a command, as text in that language."""

    probability: str
    update: str
    delivered: bool


def prism_text(model: Model, cap: int) -> str:
    cost = _cost(model)
    channel = ["  last : [0..1] init 1;"] if model.bursty else []
    starting = _sending(model, next_d="1", held="0")
    keeping = _sending(model, next_d="d + 1", held="l")
    idling = [Branch("p", "(age' = older)", True), Branch("1 - p", "(age' = older)", False)]
    lines = [
        f"// aoi-gym: {model}, with the age capped at {cap}. In Storm, check Rmin=? [LRA].",
        "mdp",
        f"const int k = {model.k};",
        f"const int cap = {cap};",
        f"formula p = {_delivery(model)};",
        "formula older = min(age + 1, cap);",
        "module link",
        "  age : [k..cap] init k;",
        "  d : [0..cap - k] init 0;",
        "  l : [0..k] init 0;",
        *channel,
        _command(model, "[start] true", starting),
        _command(model, "[keep] d > 0 & l < k & l <= d & d <= cap - k", keeping),
        _command(model, "[idle] d = 0", idling),
        "endmodule",
        'rewards "cost"',
        f"  [start] true : {cost} + {model.energy_price!r};",
        f"  [keep] true : {cost} + {model.energy_price!r};",
        f"  [idle] true : {cost};",
        "endrewards",
    ]
    return "\n".join(lines) + "\n"


def _delivery(model: Model) -> str:
    if model.bursty:
        return f"last = 1 ? {model.p_after_success!r} : {model.p_after_erasure!r}"
    return repr(model.p)


def _cost(model: Model) -> str:
    if model.deadline:
        return f"(age > {model.deadline} ? 1 : 0)"
    return "age" if model.age_exponent == 1 else f"pow(1.0 * age, {model.age_exponent!r})"


def _sending(model: Model, next_d: str, held: str) -> list[Branch]:
    """A useful, a useless and an erased symbol, for an update that has `held` symbols so far."""
    novel = f"(1 - pow({float(model.field_size)}, {held} - k))" if model.field_size else "1"
    decoded = f"({held} = k - 1)"
    no_progress = f"(age' = older) & (d' = min({next_d}, cap - k)) & (l' = {held})"
    progress = (
        f"(age' = {decoded} ? {next_d} : older) "
        f"& (d' = {decoded} ? 0 : min({next_d}, cap - k)) "
        f"& (l' = {decoded} ? 0 : {held} + 1)"
    )
    return [
        Branch(f"p * {novel}", progress, delivered=True),
        Branch(f"p * (1 - {novel})", no_progress, delivered=True),
        Branch("1 - p", no_progress, delivered=False),
    ]


def _command(model: Model, guard: str, branches: list[Branch]) -> str:
    terms = []
    for probability, update, delivered in branches:
        channel = f" & (last' = {int(delivered)})" if model.bursty else ""
        terms.append(f"({probability}) : {update}{channel}")
    return f"  {guard} ->\n      " + "\n    + ".join(terms) + ";"
