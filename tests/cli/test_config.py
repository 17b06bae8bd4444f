"""Studies of labelled variants, from flags and from a file."""

import shutil
import subprocess
import tomllib

import numpy as np
import pytest
from helpers import results_in
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from aoi_gym.baselines import evaluate, restart_age, solve
from aoi_gym.experiments import load_runs

RULES = """
def rule(task, depth=6, note=None):
    task.make_env()
    task.report(lambda s: s[..., 2] == 0)
    return lambda s: (s[..., 2] == 0) | (s[..., 1] >= depth + task.seed)
"""
STUDY = """
k = 2
p = [0.5, 0.7]
seeds = 2
steps = 1e2
test-p = 0.9

[agents.mine]
agent = "rules:rule"
vary.depth = [4, 8.0]
note = "none"

[agents.plug-in]
prior = 2
"""


@pytest.fixture(autouse=True)
def files(tmp_path, no_workers, no_pictures):
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "s.toml").write_text(STUDY, encoding="utf-8-sig", newline="\r\n")


def labels_in(folder):
    return list(dict.fromkeys(row["label"] for row in results_in(folder)))


def test_a_study_grows_and_its_record_runs_it_again(cli, tmp_path):
    cli("train --config s.toml")
    first = tmp_path / "runs/s"
    assert labels_in(first) == ["mine depth=4", "mine depth=8", "plug-in"]
    row, *_, last = results_in(first)
    assert (row["agent"], row["settings.depth"], row["settings.prior"]) == ("rules:rule", "4", "")
    assert (last["settings.prior"], last["steps"], last["p"]) == ("2.0", "100", "0.7")

    runs = load_runs(first)
    assert [run.result["label"] for run in runs] == [row["label"] for row in results_in(first)]
    assert runs[0].result["settings"] == {"depth": 4, "note": None}
    assert float(row["test_p.0.9.gap"]) == pytest.approx(evaluate(runs[0].policy, k=2, p=0.9).gap)
    assert repr(runs[4].result["settings"]["depth"]) == "8"
    ages = [run.result["average_age"] for run in runs[:2]]
    margin = stats.t.ppf(0.975, 1) * stats.sem(ages)
    summary = (first / "summary.md").read_text()
    for figure in (solve(k=2).average_age, restart_age(2, 0.7)):
        assert f"{figure:.3f}" in summary
    assert f"{np.mean(ages):.3f} ± {margin:.3f}" in summary

    cli("benchmark --config s.toml --agents mine --vary depth=5 --first-seed 3 --seeds 1")
    cli("benchmark --config s.toml --agents plug-in --first-seed 7 --seeds 1 --test-p 0.4")
    assert labels_in(first)[3:] == ["mine depth=5"]
    assert all(row["test_p.0.4.gap"] and row["test_p.0.9.gap"] for row in results_in(first))
    assert tomllib.loads((first / "study.toml").read_text())["agents"]["plug-in"]["seeds"] == [
        0,
        1,
        7,
    ]
    cli("benchmark --config runs/s/study.toml --out again")
    for name in ("results.csv", "summary.tex", "study.toml"):
        assert (tmp_path / "again" / name).read_text() == (first / name).read_text()


def test_a_flag_wins_and_a_setting_goes_to_those_that_take_it(cli, tmp_path):
    flags = "--p 0.5 --seeds 1 --steps 7 --set depth=9 plug-in.steps=8 --vary prior=1,3"
    cli(f"benchmark --config s.toml {flags} --out out")
    found = [(row["label"], row["steps"]) for row in results_in(tmp_path / "out")]
    assert found == [("mine", "7"), ("plug-in prior=1", "8"), ("plug-in prior=3", "8")]


@pytest.mark.parametrize(
    "config, words",
    [
        ("seedz = 2", "'seedz'; did you mean 'seeds'"),
        ("gamma = 0.9", "'set.gamma'"),
        ("p = '0.5'", "p must be a number"),
        ("k = true", "k must be a number"),
        ("k = []", "k must be a number"),
        ("seeds = 2.5", "seeds must be a whole number"),
        ("steps = 'many'", "steps must be a whole number"),
        ("out = 3", "out must be a text"),
        ("suite = 'all'", "one of exact, networks"),
        ("source = [1, 0.5]", "a list of sources"),
        ("max-age = 9\nmax_age = 8", "max_age twice"),
        ("p = 0,5", "not valid TOML"),
        ("[agent.dqn]\nwidht = 8", "Did you mean 'width'"),
        ("[agents.dqn]\nwidth = '8'", "width must be"),
        ("[agents.dqn]\nwidth = [8, 9]", "vary.width compare"),
        ("[agents.dqn]\nvary.width = 8", "vary.width must be a list"),
        ("[agents.dqn]\nvary.width = [8, 8.0]", "two variants have the label 'dqn width=8'"),
        ("[agents.dqn]\nwidth = 8\nvary.width = [8]", "width is given twice"),
        ("[agents.dqn]\nwidth = 2024-01-01", "width must be a number"),
        ("[agents.mine]\ngamma = 1", "needs the key `agent`"),
        ("[agents.mine]\nagent = 'rules:rule'\ndepht = 1", "Did you mean 'depth'"),
        ("[agents.mine]\nagent = 'rules:rule'\ndepth = 'deep'", "depth must be like its default"),
        ("format_version = 99", "upgrade aoi-gym"),
        ("[agents.' ']\nagent = 'dqn'", "a label is a text"),
        ("agents.dqn = 1", "must be a table"),
        ("vary.p = [0.3]", "use --p"),
        ("set.ppo.width = 3", "names 'ppo'"),
        ("test_p = 1.5", "test_p must be a number in (0, 1]"),
        ("first_seed = -1", "first_seed must be"),
        ("seeds = [0, -1]", "each of the seeds must be"),
        ("jobs = 0", "error: jobs must be"),
        ("set = 3", "error: set takes"),
        ("from = 'nowhere'", "`from` must be the folder of one run, got 'nowhere'"),
        ("[agents.a]\nagent = 'dqn'\n[agents.b]\nagent = 'dqn'\nvary.gamma = [1, 2]", "agents.b)"),
        ("[agents.dqn]\nseeds = 0", "agents.dqn)"),
        ("test_p = 0.5\nsource = [[1, 1], [1, 1]]", "--test-p is for a link"),
        (
            "seeds = 1e5\nagents = 'dqn'\nvary.width = [1, 2]",
            "200,000 runs, and the limit is 100,000",
        ),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(cli, tmp_path, config, words):
    (tmp_path / "s.toml").write_text(config)
    assert words in cli("benchmark --config s.toml", status=2)
    assert not (tmp_path / "runs").exists()


LABELS = [
    "=a_b|[red]$x^$&<i>%#{",
    "../up",
    "inf",
    "1.",
    "A",
    "a",
    "δ ≤ é 中 -- \\end{table}",
    "nul",
    "".join(map(chr, range(0xC0, 0x180))) + "…–—’",
]


def test_labels_stay_text(cli, tmp_path):
    tables = "".join(f"[agents.'{label}']\nagent = 'plug-in'\n" for label in LABELS)
    (tmp_path / "s.toml").write_text(f"k = 2\nseeds = 1\nsteps = 9\n{tables}", encoding="utf-8")
    text = cli("benchmark --config s.toml --out out")
    assert all(label[:99] in text for label in LABELS)
    assert [run.result["label"] for run in load_runs("out")] == LABELS
    assert labels_in(tmp_path / "out") == [f"'{LABELS[0]}", *LABELS[1:]]
    folders = {path.name.lower() for path in (tmp_path / "out/runs").iterdir()}
    assert len(folders - {"nul"}) == len(LABELS)
    assert r"=a\_b\|\[red\]\$x^\$\&\<i\>%#{" in (tmp_path / "out/summary.md").read_text("utf-8")
    latex = (tmp_path / "out/summary.tex").read_text("utf-8")
    assert r"=a\_b\textbar{}{[}red{]}\$x\^{}\$\&" in latex
    assert r"$\delta$ $\le$ é {[}U+4E2D{]} -{}- \textbackslash{}end\{table\}" in latex
    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\begin{document}\input{out/summary}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", page], check=True, capture_output=True)


def scalars(folder, tag):
    events = EventAccumulator(str(folder)).Reload().Scalars(tag)
    return [(event.step, event.value) for event in events]


def test_tensorboard_has_each_runs_exact_curve(cli, tmp_path):
    command = "benchmark --agents plug-in --vary prior=1,2 --k 2 --seeds 1 --steps 300 --out out"
    cli(f"{command} --tensorboard live")
    cli(f"{command} --tensorboard live")
    cli(f"{command} --tensorboard later")
    curve = load_runs("out")[1].result["learning_curve"]
    for root in ("live", "later"):
        for name in ("gap", "score"):
            found = scalars(tmp_path / root / "plug-in,prior=2/k2-p0.5-seed0", f"exact/{name}")
            assert found == [(point["steps"], pytest.approx(point[name])) for point in curve]

    own = "train --agent rules:rule --k 2 --tensorboard live --json"
    gaps = [cli(f"{own} --set depth={depth}")["gap"] for depth in (3, 4)]
    folders = sorted(tmp_path.glob("live/rules*/*"))
    assert [scalars(folder, "exact/gap")[-1][1] for folder in folders] == pytest.approx(gaps)
