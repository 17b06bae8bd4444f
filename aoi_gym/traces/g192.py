"""ITU-T G.192: frame erasure patterns, and the frame headers of a bitstream."""

import numpy as np

GOOD = 0x6B21
ERASED = 0x6B20


def read(data: bytes | bytearray) -> np.ndarray | None:
    """None if `data` is no such file. The byte form keeps only the low byte of each word."""
    if len(data) > 1 and b"!" in data and not data.strip(b"! "):
        return np.frombuffer(data, np.uint8) == GOOD & 0xFF
    for order in "<>":
        words = np.frombuffer(data, f"{order}u2", len(data) // 2)
        if len(words) > 1 and len(data) % 2 == 0 and words[0] in (GOOD, ERASED):
            headers = words if np.isin(words, (GOOD, ERASED)).all() else _frame_headers(words)
            if headers is not None:
                return np.asarray(headers == GOOD)
    return None


def _frame_headers(words: np.ndarray) -> np.ndarray | None:
    """In a bitstream, each header is followed by the number of soft bits, and then by those."""
    headers = []
    place = 0
    while place + 1 < len(words) and words[place] in (GOOD, ERASED):
        headers.append(words[place])
        place += 2 + int(words[place + 1])
    return np.array(headers) if place == len(words) else None
