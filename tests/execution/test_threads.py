"""The distribution of a bank's points among threads."""

import threading

import pytest

from sbmi_framework.execution.bank import _iter_chunks, _run_chunks


@pytest.mark.parametrize(("point_count", "min_chunk_size", "thread_count"), [(64_000, 32, 2), (65, 32, 8), (5, 2, 2)])
def test_chunks_partition_points_and_respect_min_size(point_count, min_chunk_size, thread_count):
    chunks = [range(point_count)[chunk] for chunk in _iter_chunks(point_count, min_chunk_size, thread_count)]
    assert [point for chunk in chunks for point in chunk] == list(range(point_count))
    assert len(chunks) > 1
    assert min(map(len, chunks)) >= min_chunk_size


def test_caller_and_worker_run_concurrently_and_worker_error_propagates():
    barrier, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def process_chunk(chunk):
        barrier.wait()
        if threading.current_thread() is not caller:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        _run_chunks(process_chunk, [slice(0, 1), slice(1, 2)], 2)
