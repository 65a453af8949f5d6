"""Run each benchmark section in a subprocess, add its metrics to the results file, and write the report."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .harness import CORE_COUNT, ROOT, RunContext, compute_source_hash, describe_environment
from .sections import (
    COLD_CACHE_SECTIONS,
    CONCURRENT_SECTIONS,
    SECTIONS,
    SINGLE_CORE_SECTIONS,
    STORED_SECTIONS,
    load_section,
)

_STORED_RESULTS_DIRECTORY = Path(__file__).with_name("stored_results")


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"any of {', '.join(SECTIONS)}, or report to only write the report (default: all that are not stored)",
    )
    parser.add_argument("--quick", action="store_true", help="smoke test with small sizes; does not modify docs/")
    parser.add_argument("--record-path", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown_names := set(options.sections) - {*SECTIONS, "report"}:
        parser.error(f"unknown section {', '.join(sorted(unknown_names))}; choose from {', '.join(SECTIONS)}, report")
    return options


def measure_in_process(name, options):
    """Run section `name` in this process and write its record to `options.record_path`."""
    # Sections that need diagnostics read them from the result.
    warnings.simplefilter("ignore")
    if name in SINGLE_CORE_SECTIONS and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    start_time = time.perf_counter()
    load_average = os.getloadavg()[0]
    source_hash = compute_source_hash()
    context = RunContext(options.quick, options.record_path.parent)
    metrics = load_section(name).measure(context)
    record = {
        "figures": metrics,
        "seconds": time.perf_counter() - start_time,
        "load": load_average,
        "source_hash": source_hash,
        **describe_environment(),
    }
    options.record_path.write_text(json.dumps(record))


def measure_in_subprocess(name, options):
    """Run section `name` in a subprocess and return its record, or None if it failed."""
    print(f"{name} ...", flush=True)
    with tempfile.TemporaryDirectory(prefix="sbmi-bench-") as temp_directory:
        record_path = Path(temp_directory, "record.json")
        command = [sys.executable, "-m", __package__, name, "--record-path", record_path]
        if options.quick:
            command.append("--quick")
        variables = {"NUMBA_CACHE_DIR": str(Path(temp_directory, "cache"))} if name in COLD_CACHE_SECTIONS else {}
        if name in SINGLE_CORE_SECTIONS:
            # An idle OpenBLAS thread spins, which would count as CPU time.
            variables["OPENBLAS_NUM_THREADS"] = "1"
        exit_code = subprocess.run(command, cwd=ROOT, env=os.environ | variables).returncode
        return None if exit_code else json.loads(record_path.read_text())


def measure_all(options):
    """Yield `(name, record)` for each selected section; `record` is None on failure."""
    selected_names = [name for name in SECTIONS if name in (options.sections or set(SECTIONS) - STORED_SECTIONS)]
    yield from (
        (name, measure_in_subprocess(name, options)) for name in selected_names if name not in CONCURRENT_SECTIONS
    )
    concurrent_names = [name for name in CONCURRENT_SECTIONS if name in selected_names]
    with ThreadPoolExecutor(min(CORE_COUNT, 2)) as pool:
        yield from zip(
            concurrent_names, pool.map(lambda name: measure_in_subprocess(name, options), concurrent_names), strict=True
        )


def read_json(path):
    return json.loads(path.read_text()) if path.exists() else {}


def main():
    options = parse_arguments()
    if options.record_path:
        return measure_in_process(options.sections[0], options)
    output_directory = ROOT / "build" / ("benchmarks-quick" if options.quick else "benchmarks")
    output_directory.mkdir(parents=True, exist_ok=True)
    results_path = output_directory / "results.json"
    failed_names = []
    for name, record in measure_all(options):
        # A failed section's previous record is removed, because it describes an older version of the code.
        results = {key: value for key, value in (read_json(results_path) | {name: record}).items() if value}
        results_path.with_suffix(".new").write_text(json.dumps(results, indent=1))
        results_path.with_suffix(".new").replace(results_path)
        if record and name in STORED_SECTIONS and not options.quick:
            _STORED_RESULTS_DIRECTORY.mkdir(exist_ok=True)
            (_STORED_RESULTS_DIRECTORY / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
        if not record:
            failed_names.append(name)
        print(f"{name}: {record['seconds']:.0f} s" if record else f"{name}: FAILED", flush=True)

    write_report(read_json(results_path), output_directory, options.quick)
    return f"Failed: {', '.join(failed_names)}" if failed_names else 0


def write_report(results, output_directory, quick):
    # Imported after all measurements: on Linux a child process inherits its parent's peak memory.
    from .report import page

    results |= {path.stem: read_json(path) for path in _STORED_RESULTS_DIRECTORY.glob("*.json")}
    print("Wrote", page.write_page(results, output_directory if quick else page.PAGE.parent))


if __name__ == "__main__":
    sys.exit(main())
