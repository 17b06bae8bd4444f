"""JSON as a table: JSON Lines, an array, or an object that holds one."""

import json
import re
from collections.abc import Iterator
from itertools import islice

from aoi_gym.traces.rows import Rows, Table

_OPENING = re.compile(
    r'(?m)^[ \t]{0,20}(\{\s*"|\[\s*(?:[\[{]|true|false)|\[[\s\d,]*(?:\]\s*\Z|\Z))'
)
_SPACE = re.compile(r"[\s,]*")
_THINGS_STACK = "uplink_message"  # the object in which The Things Stack reports a frame
MAX_DEPTH = 20  # of nested objects

Record = dict[str, object]  # a row, with the paths of nested fields as its keys


def recognises(text: str) -> bool:
    return bool(_OPENING.search(text[:4096]))


def split(text: str) -> Table:
    documents = list(islice(_documents(text), 2))
    if len(documents) > 1:
        kind = "JSON Lines"
        remarks = ""

        def records() -> Iterator[tuple[int, Record]]:
            return ((line, _record(document)) for line, document in _documents(text))
    else:
        document = documents[0][1]
        items = max(_arrays(document), key=len) or [document]
        totals = _record(document).items() if isinstance(document, dict) else []
        kind = "JSON"
        remarks = "\n".join(f"{name}: {value}" for name, value in totals)

        def records() -> Iterator[tuple[int, Record]]:
            return enumerate(map(_record, items), 1)

    header = list({key: None for _, record in records() for key in record})

    def rows() -> Rows:
        for line, record in records():
            yield line, [str(record.get(key, "")) for key in header]

    return Table(kind, header, rows, sparse=True, remarks=remarks)


def _documents(text: str) -> Iterator[tuple[int, object]]:
    """Each JSON value after any title, with the line on which it begins."""
    opening = _OPENING.search(text[:4096])
    decoder = json.JSONDecoder()
    assert opening is not None
    line = 1
    counted = 0
    place = opening.start(1)
    while place < len(text):
        line += text.count("\n", counted, place)
        counted = place
        try:
            document, place = decoder.raw_decode(text, place)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"line {getattr(error, 'lineno', line)} is not valid JSON") from error
        yield line, document
        place = _SPACE.match(text, place).end()  # type: ignore[union-attr]


def _arrays(value: object, depth: int = 4) -> Iterator[list[object]]:
    """The lists that could be the log. Lists of values that are as long are its columns."""
    if isinstance(value, list):
        yield value
    elif isinstance(value, dict) and depth:
        lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
        columns = {k: item for k, item in lists.items() if not isinstance(item[0], dict | list)}
        longest = max(map(len, columns.values()), default=0)
        columns = {key: item for key, item in columns.items() if len(item) == longest}
        yield [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        for item in value.values():
            yield from _arrays(item, depth - 1)


def _record(item: object) -> Record:
    if isinstance(item, list):
        item = {str(place): value for place, value in enumerate(item)}
    if isinstance(item, dict):
        return dict(_flattened(item, ""))
    return {"": "" if item is None else item}


def _flattened(record: Record, prefix: str) -> Iterator[tuple[str, object]]:
    if prefix.endswith(f"{_THINGS_STACK}."):  # it leaves out a field that is 0
        yield f"{prefix}f_cnt", 0
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < MAX_DEPTH:
            yield from _flattened(value, f"{prefix}{key.lower()}.")
        elif not isinstance(value, list | dict):
            yield prefix + key.lower(), "" if value is None else value
