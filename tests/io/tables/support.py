"""Helpers that read a table into plain lists and dicts."""

import io
from types import SimpleNamespace

import numpy as np

from sbmi_framework.io.tables import TableOptions, read_table


def read_series(content, columns=(), inputs=None, time=None, by=None, **options):
    """`by_key` has each series' values by their time as ISO text, or as a number. Missing values are None."""
    source = io.BytesIO(content.encode()) if isinstance(content, str) else content
    table = read_table(source, columns, inputs, time, by, TableOptions(**options))
    actual = SimpleNamespace(by_key={}, failures={}, inputs={}, labels=[], values=[], table=table)
    for chunk in table:
        actual.failures |= {key: str(error) for key, error in chunk.failures.items()}
        actual.labels += chunk.time_labels or []
        values = [None if np.isnan(value) else value for value in chunk.values[:, 0].tolist()]
        actual.values += values
        times = chunk.lines.tolist() if chunk.times is None else chunk.times.tolist()
        if chunk.stamps is not None:
            times = [text.removesuffix("T00:00") for text in chunk.stamps.astype("datetime64[m]").astype(str).tolist()]
        for key, time, value in zip(chunk.groups or [None] * len(times), times, values, strict=True):
            values_by_time = actual.by_key.setdefault(key, {})
            assert not values_by_time or chunk.times is None or time > next(reversed(values_by_time))
            actual.by_key[key][time] = value
        for name, column in chunk.inputs.items():
            actual.inputs.setdefault(name, []).extend(column.tolist())
    actual.notes, actual.by_time = " ".join(table.notes), actual.by_key.get(None)
    return actual


def join_lines(*lines):
    return "\n".join(lines) + "\n"
