"""Optima and bounds. A peer gets its model ready, and with the caps that it needs."""

from functools import partial

import numpy as np
import peers
import plain
from peers import agree
from timing import case, sizes

from aoi_gym import baselines
from aoi_gym.baselines import CappedModel, solve
from aoi_gym.sources import Arrivals, AtWill

SPARSE = "peer: sparse value iteration"
# Each problem has the lowest cap that gives its optimum to 1e-6, as found by bisection.
LINKS = {"k = 5": ({"k": 5}, 46), "k = 20": ({"k": 20}, 120)}
POOR_LINKS = {"p = 0.5": ({"k": 2}, 28), "p = 0.05": ({"k": 2, "p": 0.05}, 360)}
LATE = {"1 slot": ({"feedback_delay": 1}, 48), "4 slots": ({"feedback_delay": 4}, 66)}
NETWORKS = {
    f"k = {k}": ({"k": k, "p": (0.8, 0.5), "weights": (5, 1)}, caps)
    for k, caps in [((1, 2), (12, 39)), ((1, 5), (13, 62))]
}


@case("solve: beside Storm", "peer: Storm", LINKS)
def beside_storm(problem):
    keywords, cap = problem
    optimum, storm = solve(**keywords).average_cost, peers.storm(CappedModel(cap=cap, **keywords))
    return lambda: solve(**keywords), lambda: agree(storm(), optimum)


@case("solve: a network", SPARSE, NETWORKS)
@case("solve: late feedback", SPARSE, LATE)
@case("solve: a poor link", SPARSE, POOR_LINKS)
@case("solve: the link", SPARSE, LINKS)
def beside_sparse(problem):
    keywords, cap = problem
    optimum, mdp = solve(**keywords).average_cost, CappedModel(cap=cap, **keywords)
    return lambda: solve(**keywords), lambda: agree(peers.value_iteration(mdp), optimum)


@case("solve: long updates", "floor: add 1 for each state", sizes("k = {}", 50, 500))
def long_updates(k):
    plane = np.zeros((3 * k) ** 2 // 2)  # δ and d, for one l. The mean age is about 3k.
    return lambda: solve(k=k), lambda: [np.add(plane, 1, out=plane) for _ in range(k)]


@case("solve: sources", "peer: dense value iteration", sizes("{} sources", 3, 5))
def own_sources(count):
    sources = [AtWill(p) for p in np.linspace(0.6, 0.95, count)]
    problem = {"sources": sources, "weights": list(range(1, count + 1)), "tolerance": 1e-4}
    best = solve(**problem)
    peer = partial(plain.value_iteration, caps=best.max_age, **problem)
    return lambda: solve(**problem), lambda: agree(peer(), best.lower_bound, 1e-4)


EPISODES = {"k = 5, 100 slots": (5, 100, 70, 40), "k = 20, 1,000 slots": (20, 1000, 190, 100)}


@case("solve: an episode", "peer: dense NumPy", EPISODES)
def episode(problem):
    k, horizon, *caps = problem
    found = []  # Our job runs first, and is too long to run once more for this.
    return (
        lambda: found.append(solve(k=k, horizon=horizon).average_cost),
        lambda: agree(plain.episode(k, 0.5, horizon, *caps), found[-1]),
    )


@case("solve: a budget", "peer: HiGHS", sizes("{} of the slots", 0.2, 0.02))
def budget(share):
    problem = {"sources": [AtWill(0.5)]}
    optimum = solve(budget=share, **problem).average_cost
    mdp = CappedModel(cap=int(2 / share) + 30, **problem)
    return (
        lambda: solve(budget=share, **problem),
        lambda: agree(peers.linear_programme([mdp], share), optimum),
    )


def relaxation(function, make_source, count):
    """The programme gives the bound and its price, from which the gain index follows."""
    sources = [make_source(p) for p in np.linspace(0.6, 0.95, count)]
    problem = {"sources": sources, "channels": count // 3}
    bound = baselines.lower_bound(**problem)
    mdps = [CappedModel(sources=[source], cap=25) for source in sources]
    return (
        lambda: function(**problem),
        lambda: agree(peers.linear_programme(mdps, count // 3), bound, 1e-4),
    )


for name, beside, kind, make_source in [
    ("lower_bound", "peer: HiGHS", "AtWill", AtWill),
    ("lower_bound", "peer: HiGHS", "Arrivals", partial(Arrivals, rate=0.6)),
    ("gain_index", "floor: the bound by HiGHS", "AtWill", AtWill),
    ("whittle", "floor: the bound by HiGHS", "AtWill", AtWill),
]:
    prepare = partial(relaxation, getattr(baselines, name), make_source)
    case(f"{name}: {kind}", beside, sizes("{} sources", 3, 30))(prepare)


@case("CappedModel", "floor: copy its arrays", sizes("cap = {}", 100, 300))
def capped(cap):
    mdp = CappedModel(cap=cap)
    arrays = mdp.states, mdp.costs, *mdp.transitions
    return lambda: CappedModel(cap=cap), lambda: [each.copy() for each in arrays]


def iteration(name, options, cap):
    mdp = CappedModel(cap=cap)
    return (
        lambda: getattr(baselines, name)(mdp, tolerance=2e-6, **options),
        lambda: peers.value_iteration(mdp, 1e-6, **options),
    )


for name, options in {
    "relative_value_iteration": {},
    "discounted_value_iteration": {"alpha": 0.95},
    "structured_value_iteration": {},
}.items():
    case(name, SPARSE, sizes("cap = {}", 60, 190))(partial(iteration, name, options))
