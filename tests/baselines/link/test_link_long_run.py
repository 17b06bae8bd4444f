import numpy as np
import oracle
import pytest

from aoi_gym import Model, ThresholdPolicy
from aoi_gym.baselines import (
    evaluate,
    persistent,
    persistent_age,
    restart,
    restart_age,
    simulate,
    solve,
)
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.numbering import StateSpace


@pytest.mark.parametrize(
    "k, p", [(1, 0.5), (1, 1), (5, 0.05), (5, 0.5), (5, 0.9999), (5, 1), (40, 0.6)]
)
def test_the_baselines_match_their_closed_forms(k, p):
    assert evaluate(restart, k=k, p=p).average_age == pytest.approx(restart_age(k, p), rel=1e-11)
    result = evaluate(persistent, k=k, p=p)
    assert result.average_age == pytest.approx(persistent_age(k, p), rel=1e-11)
    assert result.mean_peak_age == pytest.approx(2 * k / p - 1)


@pytest.mark.parametrize("seed", range(8))
def test_random_policies_against_a_chain_built_state_by_state(seed):
    random = np.random.default_rng(seed)
    problem = oracle.random_problem(random) | {"field_size": None if seed % 3 else 16}
    policy = oracle.random_table(random, problem)
    result = evaluate(policy, **problem)
    # Past the table every update is finished, so the age stays below two updates' time past it.
    oldest = min(75, 14 + 2 * Link(Model(**problem)).service_time(1e-12))
    listed = StateSpace(problem["k"], oldest, policy.bursty).states
    action_in = dict(zip(map(tuple, listed.tolist()), policy(listed), strict=True))
    states, shares = oracle.stationary(lambda s: action_in[tuple(s.tolist())], oldest, **problem)
    actions = policy(states)
    ages = states[:, 0]
    costs = [
        oracle.cost(state, action, **problem)
        for state, action in zip(states.tolist(), actions, strict=True)
    ]
    starts = actions == 1
    in_flight = states[:, 1] > 0

    def mean_of(values):
        return pytest.approx(shares @ values, rel=1e-7, abs=1e-9)

    assert result.average_age == mean_of(ages)
    assert result.average_cost == mean_of(costs)
    assert result.send_rate == mean_of(starts | in_flight)
    assert result.preemption_rate == mean_of(starts & in_flight)
    assert result.time_past_table == mean_of(ages > 14)
    assert result.exceedance(7.5) == mean_of(ages > 7.5)
    median = result.quantile(0.5)
    assert shares @ (ages < median) < 0.5 <= shares @ (ages <= median) + 1e-9
    assert result.average_cost >= solve(**problem).lower_bound - 1e-12
    as_a_function = evaluate(lambda s: policy(s), **problem)
    assert as_a_function.average_cost == pytest.approx(result.average_cost, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_exact_scores_agree_with_simulation(seed):
    random = np.random.default_rng(100 + seed)
    problem = oracle.random_problem(random)
    policy = oracle.random_table(random, problem)
    exact = evaluate(policy, **problem)
    sampled = simulate(policy, seed=seed, confidence=0.9999, **problem)
    slack = 2e-3  # a periodic chain has no spread, but is cut off in mid-cycle
    for value, (low, high) in [
        (exact.average_age, sampled.age_interval),
        (exact.average_cost, sampled.cost_interval),
    ]:
        assert low * (1 - slack) - 1e-5 <= value <= high * (1 + slack) + 1e-5
    assert np.ptp(sampled.age_interval) < 0.03 * exact.average_age


def test_a_table_finishes_its_update_past_its_last_age():
    result = evaluate(lambda s: 0, p=1, max_age=20)  # ages 5 to 25, five of them past the table
    assert (result.average_age, result.time_past_table) == pytest.approx((15, 5 / 21))


def test_a_policy_that_waits_for_the_channel():
    problem = {"k": 1, "p_after_success": 0.5, "p_after_erasure": 1.0}

    def policy(s):
        # After a decoding at age 2, wait for an erasure. The next slot is sure to deliver.
        age, d, last = s[..., 0], s[..., 1], s[..., 3]
        return (d == 0) & ((age == 1) | (last == 0))

    states, shares = oracle.stationary(policy, 60, **problem)
    assert evaluate(policy, **problem).average_age == pytest.approx(shares @ states[:, 0])


def test_the_table_of_a_network_with_one_source_suits_the_link():
    policy = solve(k=(3,), p=0.5).policy
    assert evaluate(policy, Model(3, 0.5)).average_age == pytest.approx(7.876209, abs=1e-6)


@pytest.mark.parametrize("channel", [{"p": 0.5}, {"p_after_success": 0.5, "p_after_erasure": 0.5}])
def test_long_idling_against_the_renewal_sum(channel):
    tau = np.zeros((1501, 1), int)
    tau[1500] = 1
    # A cycle idles for 1,499 slots, and then sends for a time with the mean 2 and the variance 2.
    expected = (1501**2 + 2 + 1501) / 2 / 1501
    result = evaluate(ThresholdPolicy(tau), k=1, **channel)
    assert result.average_age == pytest.approx(expected, rel=1e-10)
