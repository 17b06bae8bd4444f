"""From a loss log on disk to one Boolean a slot, with an account of how it was read."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.traces import counters, ping, tables

MAX_BYTES = 2**30  # once unpacked
MAX_TITLE_LINES = 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NO_SPACES = str.maketrans("", "", " \t\n")


def read_trace(
    path: str | Path,
    *,
    ones: str | None = None,
    column: str | int | None = None,
    on_reset: str | None = None,
) -> np.ndarray:
    """Read a loss log as a 1-D Boolean array, True where a symbol was delivered.

    Args:
        ones: "lost" or "delivered": what 1 means, where the file does not say.
        column: The name, or the position from 0, of the counter or the lost/received column.
        on_reset: Where the counter goes back, "join" the parts end to end, take it as a 16-bit
            "wrap", or "sort" the rows.
    """
    return read_log(path, ones=ones, column=column, on_reset=on_reset)[0]


def read_log(
    path: str | Path,
    *,
    ones: str | None = None,
    column: str | int | None = None,
    on_reset: str | None = None,
) -> tuple[np.ndarray, list[str]]:
    """`read_trace`, and also what was understood of the file."""
    if ones not in (None, "lost", "delivered"):
        raise ValueError(f'ones must be "lost" or "delivered", got {ones!r}')
    if on_reset not in (None, *counters.RESET_CHOICES):
        raise ValueError(f'on_reset must be "join", "wrap" or "sort", got {on_reset!r}')
    notes: list[str] = []
    try:
        text = _text(Path(path), notes)
        if ping.recognises(text):
            trace = ping.read(text, on_reset, notes)
        elif column is None and (bits := _bare_bits(text, notes)) is not None:
            trace = bits == tables.one_means_delivered(ones, None, notes)
        else:
            trace = tables.read(text, column, ones, on_reset, notes)
        return checked_trace(trace), notes
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def checked_trace(trace: Any) -> np.ndarray:
    values = np.asarray(trace)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"a trace is a non-empty 1-D array, got shape {values.shape}")
    counters.check_length(len(values))
    if values.dtype != bool and (
        values.dtype.kind not in "iuf" or not np.isin(values, (0, 1)).all()
    ):
        raise ValueError("a trace holds only True (delivered) and False (erased)")
    if not values.any():
        raise ValueError(f"the trace has no deliveries in its {len(values):,} slots")
    return values.astype(bool)


def _text(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        packed = file.peek(2)[:2] == b"\x1f\x8b"
        source = gzip.GzipFile(fileobj=file) if packed else file
        data = bytearray()
        try:
            while len(data) <= MAX_BYTES and (chunk := source.read(2**22)):
                data += chunk
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error})") from error
    if len(data) > MAX_BYTES:
        raise ValueError(f"it holds more than the limit of {MAX_BYTES:,} bytes")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    notes += ["gzip"] * packed + [encoding.upper()] * (encoding != "utf-8-sig")
    # What is read of a log is ASCII, so a legacy code page in other columns does no harm.
    text = data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")
    if "\x1b" in text:  # a terminal's colours
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    if "\0" in text:
        raise ValueError("it is not a text file; save a spreadsheet or a capture as CSV first")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text


def _bare_bits(text: str, notes: list[str]) -> np.ndarray | None:
    """The file's 0s and 1s, if apart from comments and a title it holds nothing else."""
    if "#" in text and not tables.names_a_column(text[:4096]):
        text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    title = re.match(rf"(?:\s*[^\W\d].*\n){{0,{MAX_TITLE_LINES}}}", text)
    assert title is not None  # it may match nothing
    if tables.names_a_column(title[0]):
        return None
    body = text[title.end() :].strip()
    if "\n" not in body:
        body = re.sub(r"[,;\[\]]", "", body)
    elif re.search(r"[01][ \t]+[01]", body[:4096]):
        return None  # several columns
    digits = np.frombuffer(body.translate(_NO_SPACES).encode(errors="replace"), np.uint8)
    if not digits.size or ((digits | 1) != ord("1")).any():
        return None
    notes.append("0s and 1s, one a slot" + " (below a title)" * bool(title[0]))
    return digits == ord("1")
