"""What all commands share, and those that train nothing."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

from aoi_gym.cli import main
from aoi_gym.cli.parser import build_parser

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "command, words",
    [
        ("train --k 0", "k must be a whole number from 1"),
        ("solve --k 2.5", "2.5"),
        ("solve --p nan", "(0, 1], got nan"),
        ("solve --p half", "half"),
        ("solve --k 50000", "too large"),
        ("solve --thresholds t.txt", ".csv or .json"),
        ("train --agent sarsa", "'sarsa'; choose from q-learning"),
        ("train --agent nowhere:agent", "nowhere"),
        ("train --steps 0", "steps"),
        ("train --steps 1e30", "1,000,000,000,000"),
        ("train --set gamma=0.9 gamma=0.99", "gamma is given twice"),
        ("train --gamma .9", "--set gamma="),
        ("benchmark --learning-rate=.1", "--set learning_rate="),
        ("train --p 0.3 0.5", "aoi-gym benchmark"),
        ("train --episodes 100", "--steps"),
        ("train --seeds 3", "aoi-gym benchmark"),
        ("train --seed -1", "seed"),
        ("train --set gama=0.9", "no setting 'gama'"),
        ("train --set gamma=2", "gamma must be"),
        ("train --set ppo.gamma=1", "ppo"),
        ("train --agent structured-q --deadline 20", "deadline"),
        ("benchmark --p 0.5 0", "got 0"),
        ("benchmark --seeds 0", "seeds must be"),
        ("evaluate missing.npz", "missing.npz"),
        ("trace missing.csv", "missing.csv"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(cli, tmp_path, command, words):
    assert words in cli(command, status=2)
    assert not list(tmp_path.iterdir())


def test_solve_and_evaluate(cli, tmp_path):
    best = cli("solve --energy-price 20 --out best.npz --thresholds t.csv --prism m.prism --json")
    assert best["lower_bound"] <= best["average_cost"] == pytest.approx(28.48107697)
    assert (tmp_path / "m.prism").exists()
    assert (tmp_path / "t.csv").exists()
    assert cli("evaluate best.npz --json")["score"] == 1
    changed = cli("evaluate best.npz --p 0.8 --json")
    assert changed["problem"] == {"k": 5, "p": 0.8, "energy_price": 20}
    assert "k = 5" in cli("evaluate best.npz --k 6", status=2)
    assert "Corollary 2" in cli("evaluate persistent --structure --gap-map map.pdf")
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")
    assert "age is 13.79237." in cli("solve")
    assert cli("solve --deadline 10 --energy-price 1 --json")["average_age"] == "inf"


def test_a_command_hides_no_object_from_the_check_of_wrappers(cli):
    cli("solve --k 2")
    assert gc.isenabled()
    assert not gc.get_freeze_count()


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from aoi_gym.cli.parser import build_parser; build_parser().format_help(); "
        "assert not {'torch', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.end_to_end
def test_a_second_solve_compiles_nothing():
    code = (
        "from numba.core import event; from aoi_gym.cli import main\n"
        "with event.install_recorder('numba:compile') as seen: main(['solve'])\n"
        "print(len(seen.buffer))"
    )
    outputs = [subprocess.check_output([sys.executable, "-c", code]) for _ in range(2)]
    assert outputs[1].split()[-1] == b"0"


def test_help_survives_a_legacy_code_page():
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert b"horizon" in subprocess.check_output([sys.executable, ROOT / "train.py", "-h"], env=env)


@pytest.mark.parametrize(
    "file, remedy",
    [
        ("./mine.py", "write mine:it"),
        ("models/mine.py", "write models.mine:it"),
        (r"models\mine.py", "write models.mine:it"),
        ("../mine.py", "on PYTHONPATH, and write mine:it"),
        ("/home/me/mine.py", "on PYTHONPATH, and write mine:it"),
        (r"C:\me\mine.py", "on PYTHONPATH, and write mine:it"),
    ],
)
def test_a_file_in_place_of_a_module_gets_the_right_spelling(cli, file, remedy):
    for flag in ("solve --problem", "train --agent", "benchmark --agent"):
        assert remedy in cli(f"{flag} {file}:it", status=2)


def test_a_file_name_alone_will_do_for_a_problem_but_not_for_an_agent(cli, tmp_path):
    (tmp_path / "short_link.py").write_text("it = {'k': 1, 'family': 'RatelessAoI-v0'}")
    assert cli("solve --problem short_link.py:it --json")["average_age"] == pytest.approx(2)
    assert "write short_link:it" in cli("train --agent short_link.py:it", status=2)


def test_a_problem_with_a_key_that_does_not_belong_is_refused(cli, tmp_path):
    (tmp_path / "odd_keys.py").write_text(
        "named = {'family': 'solar'}; listed = {'family': []}; logged = {'trace': [1, 0, 1]}"
    )
    for command in ("solve", "evaluate restart", "train", "benchmark"):
        for name in ("named", "listed"):
            assert "family must be one of" in cli(f"{command} --problem odd_keys:{name}", status=2)
    for command in ("solve", "evaluate restart"):
        assert "on a trace" in cli(f"{command} --problem odd_keys:logged", status=2)


UNRULY = r"""
import warnings
from aoi_gym.sources import AtWill

NOISE = "a\x1b[2J\x07\x9b\u202e\rb"

class Noisy(AtWill):
    actions = ("wait", NOISE)

    def __init__(self):
        super().__init__(0.9)
        vars(self).update({"note": NOISE, NOISE: [NOISE]})
        warnings.warn(NOISE)

class Broken(Noisy):
    def cost(self, state, action):
        return -1

Noisy.__name__ = Broken.__name__ = NOISE
problem = {"sources": [Noisy()]}
broken = {"sources": [Broken()]}

def failing(task):
    raise RuntimeError(NOISE)
"""


def test_control_characters_reach_no_terminal_and_no_report(
    tmp_path, monkeypatch, capsys, no_workers
):
    (tmp_path / "unruly.py").write_text(UNRULY)
    monkeypatch.chdir(tmp_path)
    sweep = "benchmark --agents q-learning unruly:failing --steps 500 --seeds 1 --out sweep"
    assert main(["solve", "--problem", "unruly:problem"]) == 0
    assert main(["solve", "--problem", "unruly:broken"]) == 2
    assert main(f"{sweep} --problem unruly:problem".split()) == 1
    reports = [tmp_path / "sweep" / name for name in ("results.csv", "summary.md", "summary.tex")]
    out, err = capsys.readouterr()
    for text in (out, err, *(report.read_bytes().decode() for report in reports)):
        assert text.replace("\n", "").isprintable()
    assert r"note=a\x1b[2J\x07\x9b\u202e\rb" in out
    assert "Glyph" not in err  # Matplotlib's warning of a character that it cannot draw


def test_a_command_runs_where_a_notebook_has_set_a_backend_that_is_missing(tmp_path):
    code = "import aoi_gym.cli as cli; cli.main(['evaluate', 'none']); import matplotlib"
    env = os.environ | {"MPLBACKEND": "no_such_backend"}
    subprocess.run([sys.executable, "-c", code], env=env, check=True)


def test_a_repeated_flag_is_pointed_out(capsys):
    assert build_parser().parse_args(["train", "--p", "0.5", "--p", "0.4"]).p == 0.4
    assert "--p is given twice" in capsys.readouterr().err
