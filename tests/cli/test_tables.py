"""Transaction tables, wide tables and composite keys give the same fits as tidy tables, also across a resume."""

import gzip

import numpy as np
import pandas as pd
import pytest

import sbmi_framework as sbmi
from sbmi_framework.cli.runners import streaming
from tests.cli.command import (
    FLOW,
    PRIORS,
    SMALL_FIT_FLAGS,
    fit_small_engine,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)
from tests.io.tables.test_streams import ChunkedStream

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")
SUMS = (*SMALL_FIT_FLAGS, "--time", "when", "--sum-per", "day")
# Nothing is sold on the 4th and 5th, and shop 2 sells nothing after the 3rd.
ORDERS = pd.DataFrame(
    {
        "when": pd.to_datetime([f"2024-03-0{day} 1{day}:00" for day in (3, 1, 2, 3, 1, 3, 6, 7, 6)]),
        "shop": [1, 1, 1, 1, 2, 2, 1, 1, 1],
        "y": [400, 900, 1100, 500, 700, 800, 300, 1000, 600],
    }
)
DAYS = pd.date_range("2024-03-01", periods=7)
DAILY = {"1": [900, 1100, 900, 0, 0, 900, 1000], "2": [700, 0, 800, 0, 0, 0, 0]}
OPTIONS = {"adapter": "fixed", "grid_size": 16, "threads": 1}


@pytest.fixture(autouse=True)
def _use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_frame(name, frame):
    frame.to_csv(name, index=False)
    return name


def assert_matches_fit(entry, values, time):
    assert entry["observations"] == len(values)
    assert entry["log_evidence"] == pytest.approx(fit_small_engine(values, time=time).result().log_evidence)


@pytest.mark.parametrize("continuation", [(ORDERS[6:], []), (ORDERS, ["--only-new"])], ids=["new rows", "grown"])
def test_transaction_table_resumes_across_days_without_orders(continuation):
    rows, flags = continuation
    run_command("fit", write_frame("a.csv", ORDERS[:6]), *SUMS, "--column", "y", "--save", "all.sbmi")
    assert_matches_fit(
        run_json("resume", "all.sbmi", write_frame("b.csv", rows), *flags), np.sum([*DAILY.values()], 0), DAYS
    )
    run_command("fit", "a.csv", *SUMS, "--by", "shop", "--save", "shops")
    for shop, entry in run_json("resume", "shops", "b.csv", *flags)["series"].items():
        assert_matches_fit(entry, DAILY[shop], DAYS)


def test_resume_rejects_another_aggregation():
    run_command("fit", write_frame("a.csv", ORDERS[:7]), *SUMS, "--column", "y", "--save", "all.sbmi")
    assert "must stay" in run_command("resume", "all.sbmi", "a.csv", "--mean-per", "day", status=2).stderr


def test_fit_many_aggregates_and_resumes_like_command():
    orders, model = ORDERS.assign(item="x"), sbmi.model("local_level", x0_mean=1000, x0_var=1e4)
    run_command("fit", write_frame("a.csv", orders[:6]), *SUMS, "--by", "shop", "--by", "item", "--save", "shops")
    arguments = {"by": ["shop", "item"], "time": "when", "sum_per": "day", **OPTIONS}
    single_pass = sbmi.fit_many(model, orders, PRIORS, **arguments)
    resumed = sbmi.fit_many(model, orders[6:], PRIORS, resume="shops", **arguments)
    assert list(single_pass) == [(1, "x"), (2, "x")]
    for fits in (single_pass, resumed):
        for (shop, _), result in fits.items():
            assert_matches_fit(result.to_dict(), DAILY[str(shop)], DAYS)
    undated = sbmi.fit_many(model, {"a": [1.0], "b": ORDERS.set_index("when").y}, PRIORS, mean_per="week", **OPTIONS)
    assert "a date for each" in str(undated["a"])
    assert undated["b"].observations == 1, "the second week is pending"


def test_composite_key_has_one_output_column_per_element(tmp_path):
    write_csv_columns(tmp_path / "a.csv", "shop,item,2019,2020", ['"a,b"', "a"], ["c", '"b,c"'], FLOW[:2], FLOW[2:4])
    flags = ("--by", "shop", "--by", "item", "--forecast", 1, "--forecast-file", "out.csv", "--save", "shops")
    actual = run_json("fit", "a.csv", *SMALL_FIT_FLAGS, *flags)["series"]
    assert [entry["key"] for entry in actual.values()] == [{"shop": "a,b", "item": "c"}, {"shop": "a", "item": "b,c"}]
    assert [read_csv_columns("out.csv")[name] for name in ("shop", "item", "time")] == [
        ["a,b", "a"],
        ["c", "b,c"],
        ["2021"] * 2,
    ]
    write_csv_columns(tmp_path / "b.csv", "shop,item,2019,2020,2021", ["a"], ['"b,c"'], *FLOW[1:6:2, None])
    assert_matches_fit(
        run_json("resume", "shops", "b.csv", "--only-new")["series"]['a,"b,c"'], FLOW[1:6:2], [2019, 2020, 2021]
    )


def test_each_column_and_split_date_are_restored_on_resume(tmp_path):
    write_csv_columns(tmp_path / "a.csv", "year,month,north,south", [2019] * 2, [11, 12], FLOW[:2], FLOW[3:5])
    write_csv_columns(tmp_path / "b.csv", "year,month,north,south", [2020], [1], FLOW[2:3], FLOW[5:6])
    run_command(
        "fit", "a.csv", *SMALL_FIT_FLAGS, "--time", "year", "--time", "month", "--each-column", "--save", "both"
    )
    actual = run_json("resume", "both", "b.csv")["series"]
    assert_matches_fit(actual["south"], FLOW[3:6], pd.date_range("2019-11-01", periods=3, freq="MS"))


def test_week_labels_are_not_parsed_as_months_on_resume(tmp_path):
    run_command(
        "fit",
        write_csv_columns(tmp_path / "a.csv", "t,y", [202052, 202053], FLOW[:2]),
        *SMALL_FIT_FLAGS,
        "--time",
        "t",
        "--save",
        "a.sbmi",
    )
    actual = run_json("resume", "a.sbmi", write_csv_columns(tmp_path / "b.csv", "t,y", [202101, 202102], FLOW[2:4]))
    assert_matches_fit(actual, FLOW[:4], pd.date_range("2020-12-21", periods=4, freq="7D"))


def test_conflicting_flag_values_are_rejected_except_for_tuning_flags():
    outcome = run_command("fit", "a.csv", *SMALL_FIT_FLAGS, "--sum-per", "day", "--sum-per", "week", status=2)
    assert "both 'day' and 'week'" in outcome.stderr
    assert "--header" in run_command("fit", "a.csv", *SMALL_FIT_FLAGS, "--header", "--no-header", status=2).stderr
    assert "8 replaces 16" in run_command("fit", "a.csv", *SMALL_FIT_FLAGS, "--grid-size", 8, status=2).stderr


def test_similar_errors_of_many_series_are_merged(tmp_path):
    rows = [(shop, f"2024-01-{shop + 1:02}", 1) for shop in range(20) for _ in range(2)] + [("odd", "2024-01-01", "x")]
    write_csv_columns(tmp_path / "a.csv", "shop,t,y", *zip(*rows, strict=True))
    outcome = run_command("fit", "a.csv", *SMALL_FIT_FLAGS, "--time", "t", "--by", "shop", "--json", status=2)
    merged_message, separate_message = outcome.stderr.splitlines()
    assert "20 series" in merged_message
    assert "--sum-per" in merged_message
    assert "Series 'odd'" in separate_message


def test_lone_surrogate_in_key_is_escaped(tmp_path):
    (tmp_path / "a.json").write_text('[{"k": "a\\ud800", "y": 1000}, {"k": "a\\ud800", "y": 900}]')
    run_command(
        "fit", "a.json", *SMALL_FIT_FLAGS, "--by", "k", "--forecast", 1, "--forecast-file", "out.csv", "--save", "keys"
    )
    assert read_csv_columns("out.csv")["k"] == ["a\\ud800"]


@pytest.mark.parametrize("is_resumed", [False, True])
def test_checksum_failure_reverts_checkpoint(tmp_path, monkeypatch, is_resumed):
    path, start = tmp_path / "a.sbmi", ["fit", "-", *SMALL_FIT_FLAGS]
    if is_resumed:
        run_command("fit", write_csv_columns(tmp_path / "a.csv", "y", FLOW[:5]), *SMALL_FIT_FLAGS, "--save", path)
        start = ["resume", path, "-"]
    before = is_resumed and path.read_bytes()
    corrupt = gzip.compress(b"y\n" + b"1000\n" * 30, 0).replace(b"1000", b"9000", 1)
    stream = ChunkedStream([corrupt[:-8], corrupt[-8:]])
    stream.seekable = lambda: False
    monkeypatch.setattr(streaming, "open_data", lambda *_: stream)
    assert "all are discarded" in run_command(*start, "--save", path, "--save-every", 10, status=2).stderr
    assert (path.exists() and path.read_bytes()) == before
