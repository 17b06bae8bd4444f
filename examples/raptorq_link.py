"""Send real bytes with RaptorQ under the optimal policy: python examples/raptorq_link.py [SLOTS]

Needs the raptorq extra. The env is not used, so the measured age checks the model.
"""

import sys

import numpy as np
from raptorq import Decoder, Encoder

from aoi_gym.baselines import solve

K = 5
P = 0.5
SYMBOL_BYTES = 64
BATCHES = 20

slots = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
best = solve(k=K, p=P)
random = np.random.default_rng(0)
ages = []
decoded = 0
needed_more = 0
stamp = -K  # when the monitor's update was made
started = None  # when the one in flight was
held = 0  # its symbols delivered

for now in range(slots):
    ages.append(now - stamp)
    d = 0 if started is None else now - started
    # RaptorQ now and then needs more than k symbols. Until then the update is one symbol short.
    if best.policy((ages[-1], d, min(held, K - 1))):
        payload = now.to_bytes(8) + random.bytes(K * SYMBOL_BYTES - 8)
        packets = iter(Encoder.with_defaults(payload, SYMBOL_BYTES).get_encoded_packets(100))
        decoder = Decoder.with_defaults(len(payload), SYMBOL_BYTES)
        started = now
        held = 0
    packet = next(packets)
    if random.random() < P:
        held += 1
        if (received := decoder.decode(packet)) is not None:
            assert received == payload, f"the update of slot {started} was decoded wrongly"
            decoded += 1
            needed_more += held > K
            stamp = int.from_bytes(received[:8])
            started = None
            held = 0

means = [batch.mean() for batch in np.array_split(np.array(ages), BATCHES)]
margin = 2.09 * np.std(means, ddof=1) / BATCHES**0.5  # Student's t at 95%
print(f"{decoded:,} payloads decoded and checked; {needed_more} needed more than {K} symbols")
print(f"measured age {np.mean(ages):.3f} ± {margin:.3f}, predicted {best.average_age:.3f}")
