"""Replace the text between the page's `<!-- name -->` markers with generated blocks; other text is preserved."""

import collections
import re

from ..harness import ROOT, compute_source_hash
from ..sections import SECTIONS, load_section
from . import plotting
from .formatting import format_markdown_table

PAGE = ROOT / "docs/method/benchmarks.md"
_STALE_NOTE = "*Measured on earlier code.*"
_UNMEASURED_NOTE = "Not measured."


def write_page(results, output_directory):
    """Write the page and its plots to `output_directory`, and return the page's path.

    A section without `results` keeps its previous table. Such a table is marked as stale, and so is one whose record
    has another source hash than the current code.
    """
    (output_directory / "images").mkdir(exist_ok=True)
    source_hash = compute_source_hash()
    blocks, advantage_rows = {}, []
    for name in filter(results.__contains__, SECTIONS):
        section, metrics = load_section(name), results[name]["figures"]
        is_stale = results[name].get("source_hash") != source_hash
        block = _render_section(name, section, metrics, output_directory)
        blocks[name] = _mark_stale(block) if is_stale else block
        if hasattr(section, "list_peer_advantages"):
            for task, *cells in section.list_peer_advantages(metrics):
                advantage_rows.append([f"{task} †" if is_stale else task, *cells])
    blocks["losses"] = format_markdown_table(["task", "SBMI", "peer"], advantage_rows)
    if "†" in blocks["losses"]:
        blocks["losses"] += f"\n\n† {_STALE_NOTE}"
    blocks["machine"] = _format_environment(results)
    page = PAGE.read_text(encoding="utf-8")
    if missing_markers := [name for name in blocks if f"<!-- {name} -->" not in page]:
        raise LookupError(f"{PAGE.name} has no markers for {', '.join(missing_markers)}")
    page = re.sub(
        r"(?s)<!-- (\w+) -->(.*?)<!-- /\1 -->",
        lambda match: f"<!-- {match[1]} -->\n\n{blocks.get(match[1], _mark_stale(match[2]))}\n\n<!-- /{match[1]} -->",
        page,
    )
    (output_directory / PAGE.name).write_text(page, encoding="utf-8")
    return output_directory / PAGE.name


def _mark_stale(block):
    block = block.replace(_STALE_NOTE, "").strip()
    return f"{block}\n\n{_STALE_NOTE}" if block not in ("", _UNMEASURED_NOTE) else _UNMEASURED_NOTE


def _render_section(name, section, metrics, output_directory):
    if not hasattr(section, "plot_metrics"):
        return section.format_table(metrics)
    image_path = f"images/bench-{name}.png"
    plotting.save_figure(section.plot_metrics(metrics), output_directory / image_path)
    return f"![{section.plot_metrics.__doc__}]({image_path})\n\n{section.format_table(metrics)}"


def _format_environment(results):
    """Describe the dates, hardware and versions. A version that differs between sections is listed with each value."""
    records = results.values()
    dates = sorted({record["date"] for record in records})
    hardware = sorted({record["hardware"] for record in records})
    lines = [f"Measured on {' and '.join(dates)}, on {'; '.join(hardware)}.", ""]
    for key, label in (("versions", "Main environment"), ("peer_versions", "Peer environment")):
        versions = collections.defaultdict(set)
        for record in records:
            for package, version in record.get(key, {}).items():
                versions[package].add(version)
        packages = (f"{package} {' or '.join(sorted(values))}" for package, values in versions.items())
        lines.append(f"- {label}: {', '.join(packages)}.")
    minutes = sum(record["seconds"] for record in records) / 60
    return "\n".join([*lines, f"- All sections together took {minutes:.0f} minutes."])
