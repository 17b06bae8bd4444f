"""The linear system of a policy's chain of epochs: S + g · duration − P S = cost, with S[0] = 0."""

import numpy as np
from scipy.linalg import lapack

MAX_REFINEMENTS = 6
SETTLED = 1e-13


class EpochSystem:
    """Factors the matrix once, with g in place of S[0].

    The oldest epochs' values are far larger than g, and their rates far smaller than the rest. One
    solve has the rounding of its largest entry, so each answer is refined by its own residual.

    Args:
        flow: [next epoch, epoch].
    """

    def __init__(self, flow: np.ndarray, duration: np.ndarray) -> None:
        self._flow, self._duration = flow, duration
        transposed = -flow
        transposed.flat[:: len(flow) + 1] += 1.0
        transposed[0] = duration
        *self._factors, singular = lapack.dgetrf(transposed.T, overwrite_a=True)
        if singular:
            raise RuntimeError("policy iteration met a singular system")

    def values(self, cost: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray, float]:
        """g, S, and the largest residual as a share of g + `scale`."""
        gain, start, residual = 0.0, np.zeros(len(cost)), cost
        for _ in range(MAX_REFINEMENTS):
            change = lapack.dgetrs(*self._factors, residual)[0]
            gain += float(change[0])
            start[1:] += change[1:]
            residual = cost - gain * self._duration + start @ self._flow - start
            if (error := float((abs(residual) / (abs(gain) + scale)).max())) <= SETTLED:
                break
        return gain, start, error

    def rates(self) -> np.ndarray:
        """How often a slot each epoch begins."""
        rates = np.zeros(len(self._flow))
        for _ in range(3):
            residual = self._flow @ rates - rates
            residual[0] = 1.0 - self._duration @ rates
            rates += lapack.dgetrs(*self._factors, residual, trans=1)[0]
        return abs(rates)
