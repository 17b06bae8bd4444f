"""Which methods pass their action on. The cases are many, since each Python has other bytecode."""

import pytest

from aoi_gym.adapters.bytecode import passes_action_on, returns_action

WATCHING = [
    "return self.env.step(a)",
    "o, r, t, u, i = super().step(a)\nreturn o, r, t, u, i",
    "assert self.ok(a)\na = int(a)\nself.n += 1\nresult = self.env.step(a)\nreturn result",
    "if isinstance(a, np.ndarray):\n    a = a.item()\nreturn self.env.step(a)",
    "taken = a; n = self.n; return self.env.step(taken)",
    "if a == 1:\n    self.starts += 1\nreturn self.env.step(a)",
    "return *self.env.step(a.item())[:4], {}",
    "self.log.append(a)\nwith self.timer:\n    r = self.env.step(np.asarray(a))\nreturn r",
    "try:\n    return Base.step(self, a)\nfinally:\n    pass",
    "r = self.env.step(action=a)\nself.f = lambda: a\nreturn r",
    "r = self.env.step(a)\nself.writer.add(r, step=3)\nreturn r",
    "self.timer.reset()\nreturn self.env.step(a)",
    "r = self.env.step(*args, **kwargs)\nreturn r",
]
MEDDLING = [
    "return self.env.step(a if self.left > 0 else 0)",
    "r = self.env.step(a if self.left > 0 else 0)\nreturn r",
    "if self.t > 9:\n    a = 0\nreturn self.env.step(a)",
    "b = 0\nif self.x:\n    b = a\nreturn self.env.step(b)",
    "a, b = self.f(a)\nreturn self.env.step(a)",
    "b = self.x; a = b; return self.env.step(a)",
    "a, b = 0, a\nreturn self.env.step(a)",
    "return self.env.step(int(a) * self.k)",
    "if self.x:\n    return self.env.step(0)\nreturn self.env.step(a)",
    "return self.env.step(f(a))",
    "a = 0 if self.x else a\nreturn self.env.step(a)",
    "a = 0 if self.x else a\nself.n += 1\nself.m += 1\nreturn self.env.step(a)",
    "a = self.x or a\nreturn self.env.step(a)",
    "for a in self.x:\n    pass\nreturn self.env.step(a)",
    "if self.x:\n    self.env.step(a)\nreturn self.env.step(a)",
    "return self.helper(a)",
    "a *= self.x\nreturn self.env.step(a)",
    "if self.x:\n    a[0] = 0\nreturn self.env.step(a)",
    "if self.t == 900:\n    self.env.reset()\nreturn self.env.step(a)",
    "if self.t == 900:\n    super().reset()\nreturn super().step(a)",
]


def method(body):
    names = {}
    exec("class C:\n def step(self, a, *args, **kwargs):\n  " + body.replace("\n", "\n  "), names)
    return names["C"].step


@pytest.mark.parametrize("body", WATCHING + MEDDLING)
def test_a_step(body):
    assert passes_action_on(method(body)) == (body in WATCHING)


def test_a_relabelling():
    assert returns_action(method("self.n += 1\nreturn a"))
    for body in ("return a if self.x else 0", "return a * self.x", "if self.x: return 0\nreturn a"):
        assert not returns_action(method(body))
