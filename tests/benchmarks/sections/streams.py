"""Time and memory along very long series with constant or drifting variances: with replay, and with no history."""

import resource
import sys
import time

from ..harness import call_in_subprocess, get_peak_megabytes
from ..report.formatting import format_duration, format_markdown_table, format_number, format_warning_codes
from ..series import CHUNK_SIZE, INITIAL_STATE, VAGUE_PRIORS, generate_chunks

# A stream that exceeds this stops after the current chunk, and the report shows the row count that it reached.
_TIMEOUT_SECONDS = 500
# Label -> (engine options, whether the series drifts, row counts at which to sample). The default history is 1e6 rows.
_STREAMS = {
    "replay, constant": ({}, False, [10_000, 1_000_000]),
    "replay, drifting": ({}, True, [10_000, 1_000_000]),
    "history 0, constant": ({"history": 0}, False, [100_000, 10_000_000]),
    "history 0, drifting": ({"history": 0}, True, [100_000, 10_000_000]),
}


def measure(context, streams=_STREAMS):
    metrics = {}
    for name, (options, drifting, sample_rows) in streams.items():
        # One process per stream, because peak memory never decreases. A short stream fills the cache first: the
        # compiler's memory would raise the first peak and mask any growth.
        for run_sample_rows in (
            [context.select_size(3, 1) * CHUNK_SIZE],
            context.select_size(sample_rows, [CHUNK_SIZE, 2 * CHUNK_SIZE]),
        ):
            metrics[name] = call_in_subprocess(
                sys.executable,
                "sections.streams",
                "measure_stream",
                sample_rows=run_sample_rows,
                drifting=drifting,
                options=options,
            )
    return metrics


def measure_stream(sample_rows, drifting, options):
    """Sample the cumulative `update` time and the peak memory at `sample_rows`; return the first and last samples."""
    import sbmi_framework as sbmi

    def create_engine():
        return sbmi.Engine(sbmi.model("local_level", **INITIAL_STATE), VAGUE_PRIORS, threads=1, **options)

    create_engine().update(next(generate_chunks(CHUNK_SIZE, drifting=drifting))).result()
    engine, seconds, samples = create_engine(), 0.0, []
    for chunk in generate_chunks(sample_rows[-1], drifting=drifting):
        start_time = time.perf_counter()
        engine.update(chunk)
        seconds += time.perf_counter() - start_time
        if engine.observations in sample_rows or seconds > _TIMEOUT_SECONDS:
            result = engine.result()
            samples.append(
                {
                    "rows": result.observations,
                    "seconds": seconds,
                    "megabytes": get_peak_megabytes(resource.getrusage(resource.RUSAGE_SELF)),
                    "warnings": [diagnostic.code for diagnostic in result.diagnostics],
                }
            )
        if seconds > _TIMEOUT_SECONDS:
            break
    return {"first": samples[0], "last": samples[-1], "complete": engine.observations == sample_rows[-1]}


def _format_ranges(stream):
    """Format the row count, microseconds per row and peak memory, each as "first to last"."""
    first, last = stream["first"], stream["last"]
    time_range = " to ".join(format_number(1e6 * sample["seconds"] / sample["rows"]) for sample in (first, last))
    return f"{first['rows']:,} to {last['rows']:,}", time_range, f"{first['megabytes']:.0f} to {last['megabytes']:.0f}"


def format_table(metrics):
    rows = [
        [
            name,
            *_format_ranges(stream),
            format_duration(stream["last"]["seconds"]),
            format_warning_codes(stream["last"]["warnings"]),
        ]
        for name, stream in metrics.items()
    ]
    return format_markdown_table(["stream", "rows", "µs per row", "peak MB", "total time", "warnings"], rows)
