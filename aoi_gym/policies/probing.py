"""Asking a callable that we know nothing about, and finding out whether the state decides it."""

import contextlib
import copy
import math
from collections.abc import Callable
from reprlib import repr as short
from typing import Any

import numpy as np

MAX_ROUNDING = 1e-4  # A neural network's probabilities may differ this much between two calls.
MAX_RECHECKED = 20  # states whose answers differ alone and in a batch
RECHECKS = 5  # of each, to tell a misread batch from a random policy.
SMALL_BATCH = 16  # A function for batches is asked about this many states in place of one.
WHOLE_NUMBERS = frozenset({bool, int, np.bool_, np.int64})
REMEDY = (
    "Only a deterministic function of the state, or a random one wrapped as "
    "`StochasticPolicy(probabilities)`, has an exact score. Call the `.eval()` of a network "
    "first, and pass an SB3 model itself. "
    "`simulate` takes any policy"
)


class NotMarkov(ValueError):
    """More than the state decides the policy's actions, and it does not say how."""


class NoAnswer(ValueError):
    """The policy is a table that lacks a state."""


class BatchedFunction:
    """Answers for batches, from a function written for one observation or for many.

    Args:
        rank: The least number of axes of one answer: 0 for an action, and 1 for the probability
            of each action or for an action on each channel.
        for_batches: Whether it is known to be written for batches, as a torch module is.

    Attributes:
        singly: Set once batches turn out to be misread.
    """

    def __init__(
        self, function: Callable[[Any], Any], rank: int = 0, for_batches: bool = False
    ) -> None:
        self.function = function
        self.for_batches = for_batches
        self.singly = False
        self._rank = rank
        self._batches_only = False
        self._gives_numbers = not rank

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        if len(observations) == 1:
            return self.one(observations[0])[None]
        if not self.singly and (answers := self._at_once(observations)) is not None:
            return answers
        if self._gives_numbers and len(observations):
            with contextlib.suppress(Exception):  # `one` explains a fault, but takes twice as long.
                answers = np.array(list(map(self.function, observations.copy())))
                if answers.ndim == 1 and answers.dtype.kind in "biuf":
                    return answers
            self._gives_numbers = False
        return np.array([self.one(row) for row in observations])

    def action(self, observation: np.ndarray) -> object:
        """`one`, which passes a whole number on with no further look, for a loop over slots."""
        try:
            answer = (self.one if self._batches_only else self.function)(observation.copy())
        except Exception:  # `one` explains it, or finds that it takes only batches.
            answer = self.one(observation)
        return answer if type(answer) in WHOLE_NUMBERS else self._single_answer(answer).item()

    def one(self, observation: object) -> np.ndarray:
        if self._batches_only:
            return self._many(np.asarray(observation)[None])[0]
        try:
            answer = self.function(copy.copy(observation))
        except Exception as error:
            with contextlib.suppress(Exception):
                answer = self._many(np.asarray(observation)[None])[0]
                self._batches_only = True
                return answer
            raise _explained(error, observation) from error.__cause__
        return self._single_answer(answer)

    def _single_answer(self, answer: object) -> np.ndarray:
        if type(answer) in WHOLE_NUMBERS and not self._rank:
            return np.asarray(answer)
        if isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None:
            raise ValueError(
                f"a policy must give only its action, got {short(answer)}. If that is from SB3's "
                "`predict`, pass the model itself"
            )
        values = _as_array(answer)
        if values is not None and self._rank and values.ndim:
            while values.ndim > 1 and len(values) == 1:  # It is a batch of one.
                values = values[0]
            return values.ravel() if values.shape[-1] == 1 else values
        if values is None or values.size != 1 or self._rank:
            wanted = "one action"
            if self._rank:
                wanted = "a probability for each action, or an action for each channel,"
            raise ValueError(
                f"a policy must give {wanted} for one observation, got {short(answer)}. "
                "Take the argmax of action values, and wrap probabilities in `StochasticPolicy`"
            )
        return values.reshape(())

    def _many(self, observations: np.ndarray) -> np.ndarray:
        answers = _as_array(self.function(observations.copy()))
        ranks = (2, 3) if self._rank else (1,)
        if answers is None or answers.ndim not in ranks or answers.dtype.kind not in "biuf":
            raise TypeError("a policy must give one answer for each observation of a batch")
        return answers.reshape(len(observations), *answers.shape[1:])

    def _at_once(self, observations: np.ndarray) -> np.ndarray | None:
        """A function for one observation may accept a batch and misread it, so ask a few again."""
        try:
            answers = self._many(observations)
        except Exception:
            return None  # A real fault shows again when rows are asked singly.
        if self.for_batches and len(answers) <= SMALL_BATCH:
            return answers
        last = answers.reshape(len(answers), -1)[:, -1]
        extremes = int(last.argmin()), int(last.argmax())
        for row in {0, len(answers) // 2, len(answers) - 1, *extremes}:
            alone = self.one(observations[row])
            if alone.tolist() == answers[row].tolist():  # far quicker than the test for rounding
                continue
            if alone.shape != answers[row].shape or _differ(alone[None], answers[row][None]).any():
                return None
        return answers


def check_markov(
    batched: BatchedFunction | None,
    answer: Callable[[np.ndarray], np.ndarray],
    states: np.ndarray,
    earlier: np.ndarray | None = None,
) -> None:
    """Raise `NotMarkov` if a state gets two different answers.

    Args:
        answer: From states to answers, by way of `batched` if there is one.
        earlier: What the first this many states were answered, in the order of a real run.
    """

    def singly(rows: np.ndarray, size: int = 1) -> np.ndarray:
        parts = np.array_split(states[rows], math.ceil(len(rows) / size))
        return np.concatenate(list(map(answer, parts)))

    def compare(rows: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        if (wrong := _differ(first, second)).any():
            state = tuple(states[rows[wrong.argmax()]].tolist())
            raise NotMarkov(
                f"the policy gave different answers in the state {state}, so it is random or has "
                f"memory. {REMEDY}"
            )

    # Each distinct state once, in a random order, so that a memory of the last call shows.
    _, rows, twins = np.unique(states, axis=0, return_index=True, return_inverse=True)
    shuffled = np.random.default_rng(0).permutation(len(rows))
    size = SMALL_BATCH if batched and batched.for_batches else 1
    answers = singly(rows[shuffled], size)[np.argsort(shuffled)]
    if earlier is not None:
        compare(np.arange(len(earlier)), earlier, answers[twins.ravel()[: len(earlier)]])
    together = answer(states[rows])
    compare(rows, together, answer(states[rows]))

    # Answers that differ only between a batch and single calls mean that batches are misread.
    odd = np.flatnonzero(_differ(together, answers))[:MAX_RECHECKED]
    if odd.size:
        alone = answers[odd] if size == 1 else singly(rows[odd])
        for _ in range(RECHECKS):
            compare(rows[odd], singly(rows[odd]), alone)
        if batched:
            batched.singly = True


def _as_array(answer: Any) -> np.ndarray | None:
    try:
        return np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
    except ValueError:  # SB3's `predict` gives such a pair of an action and a state.
        return None


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row, whether the answers differ by more than rounding."""
    differences = abs(first.astype(float) - second).reshape(len(first), -1)
    return np.asarray((differences > MAX_ROUNDING).any(axis=1))


def _explained(error: Exception, observation: object) -> Exception:
    asked = short(observation.tolist() if isinstance(observation, np.ndarray) else observation)
    if not isinstance(error, LookupError):
        error.add_note(f"The policy was asked about the observation {asked}.")
        return error
    explained = NoAnswer(
        f"the policy has no answer for the observation {asked} ({type(error).__name__}). An exact "
        "score asks about every state. Give max_age=, past which the fallback policy acts; or "
        "pass a dict itself, whose missing states get that policy"
    )
    error.__cause__ = None
    explained.__context__ = error
    return explained
