"""benchmarks/speed.py leaves out nothing that users call. No test times anything."""

import inspect
import re

import gymnasium as gym
import speed
from cases import CASES
from test_api_reference import LISTED, look_up

from aoi_gym.agents.catalogue import AGENTS
from aoi_gym.cli.parser import build_parser

COVERED = {name for case in CASES for name in case.covers}


def test_every_public_function_has_a_case():
    functions = {name.rpartition(".")[2] for name in LISTED if not inspect.isclass(look_up(name))}
    assert functions - COVERED == {"main"}  # It is timed as the commands.


def test_every_env_id_has_a_case():
    ids = {name for name, spec in gym.registry.items() if "aoi_gym" in str(spec.entry_point)}
    assert "AoI-v0" in ids
    assert ids <= COVERED


def test_every_command_has_a_case():
    [commands] = set(re.findall(r"\{(.*?)\}", build_parser().format_usage()))
    assert {f"aoi-gym {name}" for name in commands.split(",")} <= COVERED


def test_every_agent_has_a_case():
    assert {f"train: {name}" for name in AGENTS} <= {case.name for case in CASES}


def test_the_manual_shows_the_record():
    [shown] = speed.ON_THE_PAGE.findall(speed.PAGE.read_text(encoding="utf-8"))
    assert shown == speed.headlines(speed.RECORD.read_text(encoding="utf-8"))


def test_each_headline_is_a_case():
    assert set(speed.HEADLINES) <= {(case.name, label) for case in CASES for label in case.inputs}
