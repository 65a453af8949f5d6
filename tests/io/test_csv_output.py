"""Tests of CSV output."""

import csv
import errno
import io
import os

import numpy as np
import pytest

from sbmi_framework.errors import InputError
from sbmi_framework.io.csv_output import write_csv


def write_and_read_rows(columns):
    stream = io.StringIO(newline="")
    write_csv(stream, columns)
    return list(csv.reader(io.StringIO(stream.getvalue(), newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx", "\rx", "-1+1", "\uff1d1"])
def test_spreadsheet_formulas_are_escaped(text):
    assert write_and_read_rows({text: [text]}) == [["'" + text]] * 2


def test_formula_after_another_separator_is_escaped():
    assert write_and_read_rows({"label": ["a;=1+1"]})[1:] == [["a;'=1+1"]]


def test_other_text_is_unchanged():
    labels = ["2024-01-31", "-1.5", 'a, "b"\nc', "Zürich"]
    assert write_and_read_rows({"label": labels})[1:] == [[label] for label in labels]


def test_numbers_round_trip(tmp_path):
    numbers = np.random.default_rng(2).normal(size=50) * 10.0 ** np.arange(-250, 250, 10)
    write_csv(tmp_path / "out.csv", {"y": numbers})
    assert np.loadtxt(tmp_path / "out.csv", skiprows=1).tolist() == numbers.tolist()
    assert write_and_read_rows({"n": np.array([-3]), "missing": [np.nan]})[1] == ["-3", ""]


def test_unequal_columns_and_missing_directory_are_rejected(tmp_path):
    with pytest.raises(InputError, match="equal lengths"):
        write_and_read_rows({"a": [1], "b": []})
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(tmp_path / "absent" / "out.csv", {"a": [1]})


def test_failed_write_preserves_existing_file(tmp_path):
    class DiskFullCell:
        def __str__(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(InputError, match="No space"):
        write_csv(path, {"a": [*range(10_000), DiskFullCell()]})
    assert [file_path.read_text() for file_path in tmp_path.iterdir()] == ["old"]


def test_lone_surrogate_is_escaped(tmp_path):
    write_csv(tmp_path / "out.csv", {"k\udc80": ["a\ud800", "é"]})
    assert (tmp_path / "out.csv").read_text(encoding="utf-8") == "k\\udc80\na\\ud800\né\n"


@pytest.mark.skipif(not os.path.exists("/dev/fd"), reason="no paths for descriptors")
def test_links_and_descriptors_are_written_through(tmp_path):
    (tmp_path / "link.csv").symlink_to(path := tmp_path / "out.csv")
    write_csv(tmp_path / "link.csv", {"a": [1]})
    with open(path, "r+") as file:
        assert file.read() == "a\n1\n"
        file.seek(0)
        write_csv(f"/dev/fd/{file.fileno()}", {"b": [2]})
        file.seek(0)
        assert file.read() == "b\n2\n"
