"""`aoi_gym.plots` draws the right numbers, for whatever users pass."""

import io
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot
from own_sources import always

from aoi_gym import ThresholdPolicy, plots
from aoi_gym.baselines import gain_index, lookahead, persistent, restart, solve
from aoi_gym.experiments import train
from aoi_gym.sources import AtWill

LINK = {"k": 2, "p": 0.5}
PAIR = {"sources": [AtWill(0.9), AtWill(0.8)]}


@pytest.fixture(autouse=True)
def closing_figures(monkeypatch):
    monkeypatch.setattr("aoi_gym.experiments.plots.maps.SLOTS", 50)
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run():
    """So short a run may lean on the fallback policy, which only some tests are about."""
    run = train("q-learning", steps=20_000, **LINK)
    for figures in (run.result, *run.result["learning_curve"]):
        figures |= {"time_past_table": 0.0, "starves": False}
    return run


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def variant(run, policy=None, gamma=0.5, **result):
    """A run that need not be trained."""
    asked = run.result["asked"] | {"settings": {"gamma": gamma}}
    return replace(run, policy=policy or run.policy, result=run.result | {"asked": asked} | result)


def marked(axes, word):
    """For each row of that name above a panel, the starting ages that it marks."""
    rows = [line.get_xydata() for line in axes.lines if word in (line.get_gid(), line.get_label())]
    return [row[row[:, 1] >= 1, 0].tolist() for row in rows]


def test_thresholds_of_a_function_beside_the_optimum():
    def mine(states):
        return (states[..., 2] == 0) | (states[..., 1] > 4 * states[..., 2])

    figure = plots.plot_thresholds({"_mine $x^$": mine}, k=5, p=0.5)
    optimal, line = figure.axes[0].lines
    assert (optimal.get_ydata()[0], set(line.get_ydata())) == (3, {5})
    assert legend_of(figure) == ["optimal", "_mine $x^$: 7.2% recovered"]
    assert pyplot.gcf() is figure
    figure.savefig(io.BytesIO(), dpi=20)


def test_the_user_chooses_panels_and_range_and_no_line_is_flattened():
    [axes] = plots.plot_thresholds(solve(), l=3, start_ages=(15, 24), drop_ages=(0, 30)).axes
    assert (axes.get_title(), axes.get_ylim()) == ("3 of 5 symbols delivered", (0, 30))
    assert axes.lines[0].get_xydata()[[0, -1]].tolist() == [[15, 26], [24, 39]]


def test_never_sending_never_dropping_and_the_fallback_look_different():
    def panel(policy, **keywords):
        [axes] = plots.plot_thresholds(policy, l=1, start_ages=(2, 5), **LINK, **keywords).axes
        return [marked(axes, word) for word in ("never", "idles", "fallback")]

    assert panel(restart) == [[[2, 3, 4, 5]], [], []]
    assert panel(always(0)) == [[[2, 3, 4, 5]], [[2, 3, 4, 5]], []]
    assert panel(lookahead(**LINK), max_age=8) == [[], [], [[4, 5]]]


def test_the_median_threshold_is_one_that_a_seed_has(run):
    seeds = [variant(run, restart), variant(run, ThresholdPolicy([[1, 1, 1, 2]]), seed=1)]
    _, median = plots.plot_thresholds(seeds, start_ages=(2, 4), **LINK).axes[0].lines
    assert median.get_ydata().tolist() == [3, 3, 3]


def test_decisions_are_framed_where_they_are_not_the_optimums():
    optimal, mine = plots.plot_decisions(restart, age=7, **LINK).axes
    [best, own] = [
        {a.get_gid(): a.get_xydata().tolist() for a in each.lines} for each in (optimal, mine)
    ]
    assert [d for d, l in best["start a new update"] if l] == [4, 5]
    assert own["not the optimum's action"] == [[4, 1], [5, 1]]
    assert not best["not the optimum's action"]


def test_every_picture_shows_the_fallback():
    keywords = {"max_age": 6, **LINK}
    assert "fallback in" in plots.plot_policy(restart, **keywords).axes[0].get_title()
    assert "fallback in" in " ".join(
        legend_of(plots.plot_age_distribution(restart, **keywords))[0].split()
    )
    for draw in (plots.plot_sample_path, plots.plot_decisions):
        assert "the fallback policy acts" in legend_of(draw(restart, **keywords))


def test_a_run_tells_its_problem_and_its_budget(run):
    figure = plots.plot_thresholds({"learned": run, "restart": restart})
    assert [name.split(":")[0] for name in legend_of(figure)][1:] == [
        "learned (knows a warm-up policy), 20,000 steps",
        "restart",
    ]
    curves = plots.plot_learning_curves({"learned": run})
    assert legend_of(curves)[0] == "learned (knows a warm-up policy), 20,000 steps"
    assert curves.axes[0].lines[0].get_xdata()[-1] == run.result["steps_taken"]


@pytest.mark.parametrize("count", [8, 20])
def test_each_setting_has_a_curve_of_its_own_colour_and_a_whole_legend(run, count):
    figure = plots.plot_learning_curves([variant(run, gamma=i / 20) for i in range(count)])
    assert len({line.get_color() for line in figure.axes[0].lines[:count]}) == count
    assert legend_of(figure)[1].startswith("q-learning gamma=0.05")
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert 0 <= box.y0 < box.y1 < figure.axes[0].bbox.y0 < figure.axes[0].bbox.y1 - figure.dpi


def test_runs_of_one_seed_are_not_pooled(run):
    with pytest.raises(ValueError, match="same problem and seed"):
        plots.plot_learning_curves([run, replace(run)])


def test_a_checkpoint_that_starves_is_off_the_scale(run):
    first, *others = run.result["learning_curve"]
    figure = plots.plot_learning_curves(
        variant(run, learning_curve=[first | {"starves": True}, *others])
    )
    assert figure.axes[0].lines[0].get_ydata()[0] == np.inf
    assert marked(figure.axes[0], "above the axes: it starves") == [[first["steps"]]]


def test_a_checkpoint_that_leans_on_the_fallback_is_ringed(run):
    *others, last = run.result["learning_curve"]
    curve = [*others, last | {"time_past_table": 0.2}]
    figure = plots.plot_learning_curves(variant(run, learning_curve=curve, time_past_table=0.2))
    assert figure.axes[0].collections[-1].get_offsets()[:, 0].tolist() == [last["steps"]]
    assert "fallback in 20.0% of slots" in " ".join(legend_of(figure)[0].split())


def test_a_study_over_p(run):
    runs = [train("q-learning", steps=20_000, k=2, p=0.8), run]
    learned, optimal, restarting, finishing = plots.plot_age_against_p(runs).axes[0].lines
    assert learned.get_xydata().tolist() == [
        [each.result["p"], each.result["average_age"]] for each in runs[::-1]
    ]
    assert optimal.get_ydata()[0] == pytest.approx(4.9416142057)
    assert (restarting.get_ydata()[0], finishing.get_ydata()[0]) == (5, 6)
    assert plots.plot_thresholds(runs, k=2, p=0.8).get_suptitle() == "k = 2, p = 0.8"
    with pytest.raises(ValueError, match="different problems"):
        plots.plot_thresholds(runs)


def test_learned_advantages_beside_the_exact_ones(run):
    [axes] = plots.plot_advantages(
        [run, replace(run, result=run.result | {"seed": 1})], start_age=3
    ).axes
    _, exact, learned = axes.lines
    states = [(3 + d, d, 1) for d in exact.get_xdata()]
    assert (exact.get_ydata() > 0).tolist() == (solve(**LINK).policy(states) == 1).tolist()
    continuing, starting = run.advantage(states).T
    assert learned.get_ydata() == pytest.approx(continuing - starting, nan_ok=True)
    assert abs(learned.get_ydata() - exact.get_ydata())[0] < abs(exact.get_ydata()[0]) / 2


def test_advantages_on_any_other_problem():
    run = train("q-learning", steps=30_000, **PAIR)
    exact, learned = plots.plot_advantages(run).axes[0].lines[0].get_xydata()[:6].T
    assert exact.max() > 1
    assert learned == pytest.approx(exact, abs=0.5)


def test_the_age_distribution_is_the_exact_one():
    [line] = plots.plot_age_distribution(always(1), sources=[AtWill(0.5)]).axes[0].lines
    assert line.get_ydata() == pytest.approx(0.5 ** line.get_xdata())


def test_every_policy_meets_the_same_erasures():
    figure = plots.plot_sample_path({"a": restart, "b": persistent}, slots=40, **LINK)
    first, second = ({line.get_label(): line for line in axes.lines} for axes in figure.axes)
    assert len(first["erased"].get_xdata()) > 10
    assert np.array_equal(first["erased"].get_xdata(), second["erased"].get_xdata())
    assert not np.array_equal(first["age δ"].get_ydata(), second["age δ"].get_ydata())


def test_sample_paths_share_one_scale_and_one_legend():
    figure = plots.plot_sample_path({"good": restart, "idle": always(0)}, slots=40, **LINK)
    good, idle = figure.axes
    assert good.get_ylim() == idle.get_ylim()
    assert good.get_ylim()[1] > 40
    assert legend_of(figure).count("age δ") == 1


def test_only_the_problems_own_solution_is_called_optimal():
    best = solve(**LINK)
    assert legend_of(plots.plot_thresholds(best)) == ["optimal"]
    assert legend_of(plots.plot_thresholds(best, k=2, p=0.2))[1].startswith("the policy:")
    boast = plots.plot_thresholds({"optimal": restart}, **LINK)
    assert legend_of(boast) == ["the true optimum", "optimal: 0.0% recovered"]


def test_an_sb3_model_tells_its_problem_to_a_function():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make("RatelessAoIScaled-v0", **LINK), seed=0)
    both = {"ppo": model, "mine": lambda state: state[2] == 0}
    assert plots.plot_thresholds(both, max_age=20).get_suptitle() == "k = 2, p = 0.5"


def test_several_sources():
    both = {"optimal": solve(**PAIR), "index": gain_index(**PAIR)}
    assert [axes.get_title() for axes in plots.plot_policy(both).axes[:2]] == list(both)
    assert len(plots.plot_sample_path(both).axes) == 4


@pytest.mark.filterwarnings("ignore:the policy starves")
@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda: plots.plot_thresholds(always(1), **PAIR), "use `plot_policy`"),
        (lambda: plots.plot_learning_curves(restart), "only the runs"),
        (lambda: plots.plot_age_distribution(always(0), **LINK), "starves"),
        (lambda: plots.plot_policy({"a": solve(k=2), "b": solve(k=3)}), "different problems"),
        (lambda: plots.plot_thresholds(restart, l=2, **LINK), "l must be"),
        (lambda: plots.plot_thresholds(restart, start_ages=(5, 10**4)), "last of start_ages"),
        (lambda: plots.plot_decisions(restart, ages=30), "a pair"),
        (lambda: plots.plot_policy({}), "nothing to draw"),
        (lambda: plots.plot_policy([restart, persistent]), "as a dict"),
        (lambda: plots.plot_thresholds(solve(**LINK).thresholds), "not its `Thresholds`"),
    ],
)
def test_what_does_not_apply_is_refused(draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw()


# Each cell comes with the number of pictures that it must show.
CELLS = {
    "from aoi_gym import ThresholdPolicy, plots\nfrom aoi_gym.baselines import restart\n"
    "def draw(): return plots.plot_sample_path(restart, slots=5, k=2)\ndraw()": 1,
    "figure = draw()": 1,
    "figure": 1,
    "import matplotlib.pyplot as plt\ndraw()\nplt.show()": 1,
    "draw()\ndraw()": 2,
    "from aoi_gym._utils import progress\nprogress.PATIENCE = progress.REFRESH = 0\n"
    "from aoi_gym.experiments import train\nrun = train('q-learning', steps=2000, k=2)": 0,
}


@pytest.mark.end_to_end
def test_a_notebook_shows_each_figure_once_and_the_progress_of_long_work(monkeypatch):
    pytest.importorskip("ipykernel")
    nbclient = pytest.importorskip("nbclient")
    from nbformat.v4 import new_code_cell, new_notebook

    monkeypatch.delenv("MPLBACKEND")  # The kernel then chooses its own backend, as for a user.
    notebook = new_notebook(cells=[new_code_cell(code) for code in CELLS])
    texts = []

    class Watcher(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            texts.append(message["content"].get("data", {}).get("text/plain", ""))
            return super().process_message(message, cell, index)

    Watcher(notebook, timeout=180).execute()
    shown = [[output.get("data", {}) for output in cell.outputs] for cell in notebook.cells]
    assert [sum("image/png" in data for data in cell) for cell in shown] == list(CELLS.values())
    assert len({text for text in texts if text.startswith("training q-learning: ")}) > 1
    assert shown[-1] == [{"text/plain": ""}]  # The line of progress has been emptied.
