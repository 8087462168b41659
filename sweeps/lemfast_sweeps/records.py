"""A task's result as bytes. Reading one runs no code, which a pickle could not promise."""

import json
import math

import numpy as np

Record = dict[str, np.ndarray]


def encode(record: Record) -> bytes:
    """A line of JSON that lists the arrays, then their raw contents."""
    header = json.dumps([(name, array.dtype.str, array.shape) for name, array in record.items()])
    return b"".join(
        [header.encode(), b"\n", *(np.ascontiguousarray(array).data for array in record.values())]
    )


def decode(payload: bytes) -> Record:
    """Read-only views into `payload`."""
    offset = payload.index(b"\n") + 1
    record = {}
    for name, dtype, shape in json.loads(payload[:offset]):
        record[name] = np.frombuffer(payload, dtype, math.prod(shape), offset).reshape(shape)
        offset += record[name].nbytes
    return record
