import numpy as np
import pytest

from tests.cli.command import (
    FLOW,
    NILE,
    SMALL_FIT_FLAGS,
    fit_small_engine,
    parse_strict_json,
    read_csv_columns,
    run_command,
    run_json,
    write_csv_columns,
)

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")


@pytest.fixture
def interleaved(tmp_path):
    sites, times = ["upper", "lower"] * 50, np.arange(100) // 2
    return [
        "fit",
        write_csv_columns(tmp_path / "d.csv", "site,t,flow", sites, times, FLOW),
        *SMALL_FIT_FLAGS,
        "--by",
        "site",
        "--time",
        "t",
    ]


def test_each_series_equals_separate_fit(interleaved):
    actual = run_json(*interleaved)
    assert (list(actual["series"]), actual["failed"]) == (["upper", "lower"], [])
    for series, values in zip(actual["series"].values(), (FLOW[::2], FLOW[1::2]), strict=True):
        assert series["log_evidence"] == pytest.approx(fit_small_engine(values).log_evidence, abs=1e-9)
        assert series["time"] == "49"


def test_invalid_series_does_not_affect_others(tmp_path):
    rows = [("good", 1), ("text", 1), ("refused", 1), ("empty", "NA"), ("text", "x"), ("refused", -2), ("good", 3)]
    data = write_csv_columns(tmp_path / "d.csv", "site,count", *zip(*rows, strict=True))
    model = ["--model", "poisson_walk", "--filter", "ekf", "--no-correction", "--column", "count"]
    outcome = run_command("fit", data, *model, "--by", "site", "--json", status=2)
    actual = parse_strict_json(outcome.stdout)
    assert actual["failed"] == ["text", "refused", "empty"]
    assert actual["series"]["good"]["observations"] == 2
    assert actual["series"]["text"]["error"].startswith("Row 6, column 'count'")
    assert actual["series"]["refused"]["error"].startswith("Row 7: -2 cannot be used")
    assert [line.split(":")[0] for line in outcome.stderr.splitlines()] == ["Error"] * 3


def test_failed_inference_exits_with_1(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "site,flow", "abab", [1100, 1100, 1e200, 1000])
    assert run_json("fit", data, *SMALL_FIT_FLAGS, "--by", "site", status=1)["failed"] == ["a"]


def test_markup_and_control_characters_in_keys_are_not_interpreted(tmp_path):
    data = write_csv_columns(
        tmp_path / "d.csv", "[/x],flow", ["[red]a[/red]", ":smile:", "b\x1b[2J\u202e"] * 2, FLOW[:6]
    )
    text = run_command("fit", data, *SMALL_FIT_FLAGS, "--by", "[/x]").output
    assert all(fragment in text for fragment in ("[/x]", "[red]a[/red]", ":smile:", r"b\x1b[2J\u202e"))
    assert "\x1b" not in text


@pytest.mark.parametrize("flag", ["--plot", "--trace", "--every", "--record"])
def test_single_series_flags_are_rejected(interleaved, flag):
    assert f"{flag} is for one series" in run_command(*interleaved, flag, "3", status=2).stderr


def write_sites(path, rows, names=("upper", "../Lower")):
    cells = [
        (name, f"{2000 + t // 12}-{t % 12 + 1:02}", FLOW[t + 50 * i]) for t in rows for i, name in enumerate(names)
    ]
    return write_csv_columns(path, "site,month,flow", *zip(*cells, strict=True))


def test_directory_resumes_with_forecasts_and_smoothed_tables(tmp_path):
    directory, files = tmp_path / "fits", ["--smoothed", tmp_path / "s.csv", "--forecast-file", tmp_path / "f.csv"]
    run_command(
        "fit",
        write_sites(tmp_path / "a.csv", range(20)),
        *SMALL_FIT_FLAGS,
        "--by",
        "site",
        "--time",
        "month",
        "--save",
        directory,
    )
    resume_arguments = [
        "resume",
        directory,
        write_sites(tmp_path / "b.csv", range(20, 30), ("upper", "new")),
        "--save",
        directory,
    ]
    actual = run_json(*resume_arguments, "--forecast", 2, "--integrated", *files)["series"]
    expected = {"upper": FLOW[:30], "new": FLOW[70:80], "../Lower": FLOW[50:70]}
    assert list(actual) == list(expected)
    engines = [fit_small_engine(values) for values in expected.values()]
    smoothed, forecasts = read_csv_columns(tmp_path / "s.csv"), read_csv_columns(tmp_path / "f.csv")
    np.testing.assert_allclose([entry["log_evidence"] for entry in actual.values()], [e.log_evidence for e in engines])
    levels = np.concatenate([engine.smoothed(integrated=True)["x_mean"] for engine in engines])
    np.testing.assert_allclose(np.array(smoothed["level_mean"], float), levels)
    assert (smoothed["site"][29:31], smoothed["time"][0], smoothed["time"][29]) == (
        ["upper", "new"],
        "2000-01",
        "2002-06",
    )
    assert forecasts["time"] == ["2002-07", "2002-08"] * 2 + ["2001-09", "2001-10"]
    assert actual["new"]["forecast"]["y_sd"] == pytest.approx(engines[1].forecast(2)["y_sd"])
    repeated = run_command(*resume_arguments, "--forecast", 1)
    assert "holds these rows already" in repeated.stderr
    assert all(fragment in repeated.stdout for fragment in ("Forecast of flow", "2001-09", "level"))
    assert [entry["observations"] for entry in run_json("resume", directory)["series"].values()] == [20, 10, 30]
    assert run_json("resume", next(directory.glob("upper*")))["time"] == "2002-06"


def test_future_inputs_are_shared_or_fail_per_series(tmp_path):
    data = write_csv_columns(tmp_path / "d.csv", "site,wet,trials", "abab", [1, 0, 2, 1], [2] * 4)
    model = ["--model", "binomial_walk", "--prior", "state_var=0.1", "--filter", "ekf", "--no-correction"]
    command = ["fit", data, *model, "--by", "site", "--forecast", 1, "--future"]
    actual = run_json(*command, write_csv_columns(tmp_path / "f.csv", "site,trials", "a", [100]), status=2)
    assert (actual["failed"], actual["series"]["b"]["observations"]) == (["b"], 2)
    assert "no row for this series" in actual["series"]["b"]["error"]
    shared = run_json(*command, write_csv_columns(tmp_path / "f.csv", "trials", [100]))["series"]
    assert shared["a"]["forecast"] == actual["series"]["a"]["forecast"]
    assert 10 < shared["b"]["forecast"]["y_mean"][0] < 50


def test_directory_resume_does_not_execute_stored_model_path(tmp_path, interleaved):
    (model_file := tmp_path / "own.py").write_text("import sbmi_framework as sbmi\nlevel = sbmi.model('local_level')\n")
    model = ["--model", f"{model_file}:level"]
    run_command(*interleaved[:2], *model, *interleaved[-4:], "--save", tmp_path / "fits")
    assert "name your model again" in run_command("resume", tmp_path / "fits", status=2).stderr
    assert list(run_json("resume", tmp_path / "fits", *model)["series"]) == ["lower", "upper"]


def test_dask_matches_local_results(interleaved):
    distributed = pytest.importorskip("distributed")
    single = ["fit", NILE, *SMALL_FIT_FLAGS, "--column", "flow"]
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for arguments in (interleaved, single):
            before = client.run(lambda dask_worker: dask_worker.state.executed_count)
            remote, local = run_json(*arguments, "--dask", cluster.scheduler_address), run_json(*arguments)
            assert client.run(lambda dask_worker: dask_worker.state.executed_count) != before
            remote, local = (actual["series"]["lower"] if "series" in actual else actual for actual in (remote, local))
            assert remote["log_evidence"] == pytest.approx(local["log_evidence"], abs=1e-9)
