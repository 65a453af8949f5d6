"""Format numbers and tables as Markdown."""

import math


def format_number(value, digits=3):
    """Round to `digits` significant digits; use an exponent only outside [1e-4, 1e9)."""
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def format_duration(seconds):
    if seconds < 1e-3:
        return f"{format_number(1e6 * seconds)} µs"
    return f"{format_number(1000 * seconds)} ms" if seconds < 1 else f"{format_number(seconds)} s"


def format_error(sd):
    return f"{sd:.3f}" if sd < 1 else format_number(sd)


def format_markdown_table(header, rows):
    header_line, *lines = ("| " + " | ".join(map(str, line)) + " |" for line in (header, *rows))
    return "\n".join([header_line, "|---" * len(header) + "|", *lines])


def format_warning_codes(codes):
    return ", ".join(f"`{code}`" for code in codes) or "none"


def format_accuracy_and_time(measurement):
    """Format a measurement's error and time, with its sample size and a warning flag if it has them."""
    size = f" ({measurement['size']:,})" if "size" in measurement else ""
    warning_flag = ", warning" if measurement.get("warnings") else ""
    return f"{format_error(measurement['error'])} sd in {format_duration(measurement['seconds'])}{size}{warning_flag}"
