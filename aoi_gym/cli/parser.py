"""Every command's flags."""

import argparse
import sys
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from reprlib import repr as short
from typing import Any

from aoi_gym._checks import nearest
from aoi_gym._version import __version__
from aoi_gym.agents.catalogue import AGENTS, imported
from aoi_gym.traces.request import RESET_CHOICES, Request

VARIANTS = {
    "p_after_success": "a Markov channel's chance of delivery after a delivery",
    "p_after_erasure": "and after an erasure; the two replace --p",
    "field_size": "q of a random linear code over GF(q) (default: an ideal code)",
    "energy_price": "added to the cost of each slot that sends",
    "age_exponent": "the cost is the age to this power",
    "deadline": "the cost is 1 when the age exceeds this, and 0 otherwise",
    "feedback_delay": "the source learns each slot's outcome this many slots late",
}
DEFAULT_AGENTS = ["q-learning", "dqn"]


class _Parser(argparse.ArgumentParser):
    """Suggests the flag that an unknown one was meant to be."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            flags = [flag.lstrip("-") for flag in self._option_string_actions]
            name = word.partition("=")[0].lstrip("-").replace("_", "-")
            if word.startswith("-") and (guess := nearest(name, flags)):
                self.error(f"there is no flag {word}; did you mean --{guess}?")
        return parsed, unknown


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="aoi-gym", description="Age of Information with rateless codes, scored exactly."
    )
    parser.add_argument("--version", action="version", version=f"aoi-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new flag must never change what an old command means
        )
        sub.add_argument("--json", action="store_true", help="print one JSON document instead")
        return sub

    train = command(
        "train", "train agents, and compare them with the optimum and the rules", _agent_help()
    )
    _add_training(train, "a new folder under runs/")
    train.add_argument("--seed", type=number, default=0, help="default: 0")
    train.add_argument("--overwrite", action="store_true", help="replace a run in --out")
    _add_problem(train)
    on_trace = _add_reading(train)
    on_trace.add_argument(
        "--trace",
        type=Path,
        metavar="FILE",
        help="learn on its first half, and replay on its second",
    )
    on_trace.add_argument(
        "--bursty", action="store_true", help="let the agent see the last slot's outcome"
    )

    solve = command("solve", "compute the optimum, with bounds and thresholds")
    solve.add_argument("--out", type=Path, metavar="FILE", help="save the policy, as .npz")
    solve.add_argument(
        "--thresholds", type=Path, metavar="FILE", help="export them, as .csv or .json"
    )
    solve.add_argument("--prism", type=Path, metavar="FILE", help="export the capped model")
    solve.add_argument(
        "--cap", type=number, help="the age cap for --prism (default: one that does not show)"
    )
    _add_problem(solve)

    evaluate = command(
        "evaluate",
        "score a policy exactly",
        "The problem is the policy's own, but for the flags given.",
    )
    evaluate.add_argument(
        "policy",
        help="a policy.npz, a run's folder, optimal, or a rule: restart, persistent, "
        "fixed-redundancy, max-age-first, max-weight, max-weight-interrupt, randomized, one-step, "
        "gain-index or whittle",
    )
    evaluate.add_argument("--structure", action="store_true", help="check the paper's theorems")
    evaluate.add_argument(
        "--gap-map", type=Path, metavar="FILE", help="draw where it loses, as .png or .pdf"
    )
    _add_max_age(evaluate, "default: none")
    _add_problem(evaluate)

    benchmark = command(
        "benchmark",
        "run agents on the suite, or on a grid of k and p; again to resume or extend",
        _agent_help(),
    )
    _add_training(benchmark, "runs/suite, runs/networks or runs/benchmark")
    benchmark.add_argument(
        "--suite",
        nargs="?",
        const="exact",
        choices=["exact", "networks"],
        help="run fixed tasks at 1e6 steps each: the eight that are scored exactly, or with "
        "`networks` the five with many sources",
    )
    benchmark.add_argument("--seeds", type=number, default=5, help="how many (default: 5)")
    benchmark.add_argument("--first-seed", type=number, default=0, help="default: 0")
    where = benchmark.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=number, help="local processes (default: one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    _add_problem(benchmark, nargs="+")

    figures = command("figures", "draw the paper's figures, and age against energy and delay")
    figures.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )

    trace = command("trace", "fit the models to a loss log, and replay policies on it")
    trace.add_argument("file", type=Path, help="0s and 1s, a table, JSON, ping output or G.192")
    trace.add_argument("--k", type=number, default=5, help="symbols an update (default: 5)")
    trace.add_argument(
        "--policy",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="replay these too",
    )
    trace.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="draw the age and the outages, and export both optima",
    )
    _add_reading(trace)
    return parser


def number(text: str) -> int | float:
    """Takes 1e6 too. The range is checked later, by what knows it."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def problem_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The problem flags that were given."""
    values = {name: getattr(args, name) for name in ("k", "p", *VARIANTS)}
    given = {name: value for name, value in values.items() if value is not None}
    if args.problem:
        if given or args.sources:
            raise ValueError(
                "--problem gives the whole problem, so it excludes the other flags for one"
            )
        return _named_problem(args.problem)
    if not args.sources:
        return given
    if given.keys() & {"k", "p"}:
        raise ValueError("--source gives each source's k and p, so it excludes --k and --p")
    return given | dict(zip(("k", "p", "weights"), zip(*args.sources, strict=True), strict=True))


def _named_problem(name: str) -> dict[str, Any]:
    if ":" not in name:
        raise ValueError(f"--problem takes module:name, such as my_model:problem; got {name!r}")
    sys.path.insert(0, str(Path.cwd()))  # as `python -m` does, to find the user's module
    module, _, attribute = name.partition(":")
    try:
        keywords = imported(f"{module.removesuffix('.py')}:{attribute}")
    except Exception as error:
        raise ValueError(f"cannot load the problem {name!r}: {error!r}") from error
    if not isinstance(keywords, Mapping):
        raise ValueError(
            f"the problem {name!r} must be a dict of the keywords of gym.make, such as "
            f'{{"sources": [MySource()], "channels": 1}}; got {short(keywords)}'
        )
    return dict(keywords)


def source(text: str) -> tuple[float, ...]:
    try:
        k, p, weight = map(number, (text if text.count(",") != 1 else f"{text},1").split(","))
        return k, p, weight
    except ValueError:
        raise argparse.ArgumentTypeError(f"it takes K,P,WEIGHT or K,P; got {text!r}") from None


def reading_request(args: argparse.Namespace) -> Request:
    where: dict[str, list[str]] = {}
    for condition in args.where:
        name, equals, value = condition.partition("=")
        if not (name and equals):
            raise ValueError(f"--where takes COLUMN=VALUE, got {condition!r}")
        where.setdefault(name, []).append(value)
    names = ("ones", "column", "on_reset", "delivered", "counter_bits", "counter_step", "pattern")
    return Request(where=where, **{name: getattr(args, name) for name in names})


def _add_problem(parser: argparse.ArgumentParser, **many: Any) -> None:
    group = parser.add_argument_group("the problem")
    group.add_argument("--k", type=number, help="symbols an update (default: 5)", **many)
    group.add_argument("--p", type=number, help="the chance of delivery (default: 0.5)", **many)
    for name, meaning in VARIANTS.items():
        group.add_argument("--" + name.replace("_", "-"), type=number, metavar="X", help=meaning)
    group.add_argument(
        "--source",
        dest="sources",
        type=source,
        action="append",
        metavar="K,P,WEIGHT",
        help="one source of a network that shares the channel; give it once for each",
    )
    group.add_argument(
        "--problem",
        metavar="MODULE:NAME",
        help="a dict of gym.make's keywords, such as sources, weights and channels, in a module "
        "that can be imported from this folder",
    )


def _add_training(parser: argparse.ArgumentParser, default_folder: str) -> None:
    parser.add_argument(
        "--agent",
        "--agents",
        dest="agents",
        nargs="+",
        metavar="NAME",
        help=f"{', '.join(AGENTS)}, or yours as module:name (default: {' '.join(DEFAULT_AGENTS)})",
    )
    parser.add_argument(
        "--steps", type=number, help="the budget of a run (default: each agent's own)"
    )
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="[AGENT.]NAME=VALUE",
        help="a hyperparameter listed below, or steps",
    )
    _add_max_age(parser, "default: one that a good policy hardly ever reaches")
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: {default_folder}")


def _add_max_age(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--max-age",
        type=number,
        help=f"past this age the fallback policy acts ({default})",
    )


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("traces")
    group.add_argument(
        "--pattern",
        metavar="REGEX",
        help="Each line that matches is a delivered frame, and the one group is its counter.",
    )
    group.add_argument("--ones", choices=("lost", "delivered"), help="what 1 means in the log")
    group.add_argument("--column", help="the column to read, by name or by position from 0")
    group.add_argument(
        "--on-reset", choices=RESET_CHOICES, help="what to do where the counter goes back"
    )
    group.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep the rows of one sender, stream or host; may be given again",
    )
    group.add_argument(
        "--delivered",
        nargs="+",
        action="extend",
        metavar="VALUE",
        help="the values of the outcome column that mean delivered; any other is a loss",
    )
    group.add_argument("--counter-bits", type=number, metavar="N", help="it wraps at 2^N")
    group.add_argument("--counter-step", type=number, metavar="N", help="it rises by N a frame")
    return group


def _agent_help() -> str:
    lines = ["agents and their hyperparameters:"]
    described: dict[type, str] = {}
    for name, entry in AGENTS.items():
        lines.append(f"\n  {name} (knows {entry.knows}; {entry.steps:,} steps)")
        if entry.settings in described:
            changes = " ".join(f"{key}={value}" for key, value in entry.preset.items())
            lines.append(f"    as {described[entry.settings]}, with {changes}")
            continue
        described[entry.settings] = name
        for setting in fields(entry.settings):
            lines.append(
                f"    {f'{setting.name}={setting.default}':29}{setting.metadata['meaning']}"
            )
    return "\n".join(lines)
