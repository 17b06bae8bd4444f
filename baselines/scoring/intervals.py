"""Confidence intervals for means of ages and costs, which are skewed: outages are rare and dear."""

import numpy as np
import scipy  # It loads `special`, which takes long, only on first use.

USUAL_BLOCKS = 32  # A series is cut into this many blocks.
MIN_BLOCKS = 8
AGES_A_BLOCK = 40  # A block should be this many mean ages long.
BLOCK_LEVEL = 0.97  # This level covers 95%, since a short trace may show no long outage at all.


def mean_interval(samples: np.ndarray, confidence: float = 0.95) -> tuple[float, float]:
    """Student's interval for independent samples, stretched toward their long tail.

    The stretch is the first term of the Cornish–Fisher expansion of the t statistic.
    """
    count = len(samples)
    mean = float(samples.mean())
    spread = float(samples.std(ddof=1))
    if not spread:
        return mean, mean
    t = float(scipy.special.stdtrit(count - 1, (1 + confidence) / 2))
    skew = float(np.mean(((samples - mean) / spread) ** 3)) * count**2 / (count - 1) / (count - 2)
    stretch = skew * (2 * t**2 + 1) / (6 * count**0.5)
    error = spread / count**0.5
    return mean - (t + max(-stretch, 0)) * error, mean + (t + max(stretch, 0)) * error


def block_length(ages: np.ndarray) -> int:
    """Slots to take together: enough for many updates, and so for whole outages."""
    wanted = max(len(ages) / USUAL_BLOCKS, AGES_A_BLOCK * ages.mean())
    longest = len(ages) / MIN_BLOCKS
    return max(int(min(wanted, longest)), 1)


def block_interval(values: np.ndarray, block: int) -> tuple[float, float]:
    """A 95% interval for the mean of a series, from the means of its blocks."""
    parts = np.array_split(values, max(len(values) // block, 3))
    means = np.array([part.mean() if len(part) else values.mean() for part in parts])
    low, high = np.array(mean_interval(means, BLOCK_LEVEL)) + values.mean() - means.mean()
    # The margin is taken as a ratio, so that an age's interval stays positive.
    if values.min() > 0:
        low = values.mean() * np.exp(low / values.mean() - 1)
    return float(low), float(high)
