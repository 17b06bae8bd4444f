"""`--budget` and `--horizon`."""

import pytest


def test_a_budget_is_solved_saved_and_scored(cli):
    best = cli("solve --k 5 --p 0.5 --budget 0.5 --out best.npz --json")
    assert (best["average_cost"], best["price"]) == pytest.approx((18.48352208, 19.3162), rel=1e-5)
    scored = cli("evaluate best.npz --budget 0.5 --json")
    assert (scored["gap"], scored["resource_use"]) == pytest.approx((0, 0.5), abs=1e-7)
    assert cli("evaluate restart --budget 0.5 --json")["gap"] is None
    assert "0.5, of which it uses 0.5" in cli("solve --budget 0.5")
    assert "budget" in cli("evaluate restart --budget 0.5")


def test_an_episode(cli):
    best = cli("solve --horizon 50 --json")
    assert best["episode_return"] == pytest.approx(-50 * 12.58080363)
    assert "return of 50 slots  -629.0402" in cli("solve --horizon 50")
    assert cli("evaluate optimal --horizon 50 --json")["gap"] == 0
    scored = cli("evaluate persistent --horizon 50 --json")
    assert scored["average_cost"] == pytest.approx(best["costs"]["persistent"])
    assert "return of 50 slots" in cli("evaluate persistent --horizon 50")


@pytest.mark.parametrize(
    "command, message",
    [
        ("solve --budget 0", "must be above that"),
        ("solve --budget 0.5 --horizon 9", "excludes a horizon"),
        ("solve --horizon 0", "horizon must be a whole number"),
        ("solve --horizon 9 --out best.npz", "changes from slot to slot"),
        ("solve --budget 0.5 --thresholds t.csv", "exclude --budget"),
        ("evaluate restart --horizon 9 --gap-map map.png", "exclude --budget"),
    ],
)
def test_what_cannot_apply_is_refused(cli, command, message):
    assert message in cli(command, status=2)
