"""Peak memory of `sbmi fit` on ten million rows: a series with `--history 0`, and a transaction table."""

import json

import numpy as np

from ..harness import SBMI_EXECUTABLE, run_command
from ..report.formatting import format_duration, format_markdown_table
from ..series import generate_chunks

_DAY_COUNT = 1000
_WRITE_CHUNK_SIZE = 50_000


def _write_series(file, row_count):
    file.write("y\n")
    for chunk in generate_chunks(row_count):
        file.write("".join(map("{:.4f}\n".format, chunk.tolist())))


def _write_transactions(file, row_count):
    """Write unsorted transactions with random timestamps at a resolution of one second."""
    rng = np.random.default_rng(0)
    file.write("created,y\n")
    for start in range(0, row_count, _WRITE_CHUNK_SIZE):
        size = min(_WRITE_CHUNK_SIZE, row_count - start)
        times = np.datetime64("2021-01-01T00:00:00") + rng.integers(_DAY_COUNT * 86_400, size=size)
        file.write(
            "".join(map("{},{}\n".format, times.astype(str).tolist(), rng.integers(1, 100, size).tolist(), strict=True))
        )


def _measure_fit(context, write_rows, row_count, expected_observation_count, *flags):
    path = context.temp_directory / "large.csv"
    # Compilation raises peak memory, so a small file fills the cache first.
    for length in (5000, row_count):
        with path.open("w") as file:
            write_rows(file, length)
        process = run_command(SBMI_EXECUTABLE, "fit", path, "--model", "local_level", "--column", "y", "--json", *flags)
    assert json.loads(process.stdout)["observations"] == expected_observation_count
    file_megabytes = path.stat().st_size / 1e6
    return {
        "rows": row_count,
        "file_megabytes": file_megabytes,
        "seconds": process.seconds,
        "megabytes": process.megabytes,
    }


def measure(context):
    row_count = context.select_size(10_000_000, 50_000)
    transaction_metrics = _measure_fit(
        context, _write_transactions, row_count, _DAY_COUNT, "--time", "created", "--sum-per", "day"
    )
    series_metrics = _measure_fit(context, _write_series, row_count, row_count, "--history", "0")
    return {"--history 0": series_metrics, "--sum-per day": transaction_metrics}


def format_table(metrics):
    rows = [
        [
            f"`sbmi fit {flags}`",
            f"{run['rows']:,}",
            f"{run['file_megabytes']:.0f}",
            f"{run['megabytes']:.0f}",
            format_duration(run["seconds"]),
        ]
        for flags, run in metrics.items()
    ]
    return format_markdown_table(["command", "rows", "file MB", "peak MB", "time"], rows)
