"""The check schedule of `rough_scatter`."""

import pytest

import sbmi_framework as sbmi


@pytest.mark.parametrize(("option", "expected"), [("", [10, 20, 40, 80]), (", sparse_from=20", [10, 20, 80, 320])])
def test_sparse_schedule_omits_every_second_check(option, expected):
    adapter = sbmi.component("adapter", f"rough_scatter(first_check=10, growth=2{option})")
    assert [adapter.next_check(count) for count in [0, *expected[:-1]]] == expected
