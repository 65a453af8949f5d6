"""Ten million drifting rows with a half-life, measured and reported by the `streams` section's functions."""

from . import streams

format_table = streams.format_table


def measure(context):
    return streams.measure(context, {"half-life 1,000, drifting": ({"half_life": 1000}, True, [100_000, 10_000_000])})
