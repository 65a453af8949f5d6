"""Invalid checkpoints, and models and components that must be passed to `load` again."""

import hashlib
import json
import math
import os
import pickle
import struct
import tracemalloc

import attrs
import numpy as np
import pytest
from scipy import stats

import sbmi_framework as sbmi
from sbmi_framework.checkpoints import container
from sbmi_framework.errors import MissingComponentError
from tests.assertions import assert_same_result, simulate_level_series

pytestmark = pytest.mark.filterwarnings("ignore::sbmi_framework.SbmiWarning")

DATA = simulate_level_series(30)


@pytest.fixture
def path(tmp_path):
    engine = sbmi.Engine("local_level", {"obs_var": stats.gamma(2)}, record=10, grid_size=8, adapter="threshold")
    engine.update(DATA).save(tmp_path / "a.sbmi")
    return tmp_path / "a.sbmi"


def read_checkpoint(path):
    """A reader written from docs/reference/checkpoints.md alone."""
    content = path.read_bytes()
    magic, version, length = struct.unpack("<8sII", content[:16])
    assert (magic, version) == (b"\x89SBMI\r\n\x1a", 4)
    assert content[16:48] == hashlib.sha256(content[:16] + content[48 : 48 + length]).digest()
    header, array_bytes = json.loads(content[48 : 48 + length]), content[48 + length :]
    assert header["arrays_sha256"] == hashlib.sha256(array_bytes).hexdigest()
    flat_arrays = np.split(
        np.frombuffer(array_bytes, "<f8"), np.cumsum([math.prod(item["shape"]) for item in header["arrays"]])
    )
    return header, {
        a["name"]: v.reshape(a["shape"]).copy() for a, v in zip(header["arrays"], flat_arrays[:-1], strict=True)
    }


def write_checkpoint(path, header, arrays, version=4, manifest=None):
    """Write any content with valid checksums."""
    array_bytes = b"".join(values.astype("<f8").tobytes() for values in arrays.values())
    manifest = manifest or [{"name": name, "shape": values.shape} for name, values in arrays.items()]
    text = json.dumps(header | {"arrays": manifest, "arrays_sha256": hashlib.sha256(array_bytes).hexdigest()}).encode()
    prefix = struct.pack("<8sII", b"\x89SBMI\r\n\x1a", version, len(text))
    path.write_bytes(prefix + hashlib.sha256(prefix + text).digest() + text + array_bytes)


def assert_load_fails(path, message, **overrides):
    with pytest.raises(sbmi.InputError, match=message) as error_info:
        sbmi.load(path, **overrides)
    assert path.name in str(error_info.value)


def test_format_matches_documentation(path):
    expected = sbmi.load(path).result()
    header, arrays = read_checkpoint(path)
    assert header["observations"] == 30
    np.testing.assert_array_equal(arrays["history"][:, -1], DATA)
    write_checkpoint(path, header | {"a later key": 1}, arrays | {"a later array": np.ones(3)})
    assert_same_result(sbmi.load(path).result(), expected)


def test_changed_or_missing_byte_is_rejected(path):
    content = path.read_bytes()
    for index in [*range(50), *np.random.default_rng(0).integers(len(content), size=100), len(content) - 1]:
        path.write_bytes(content[:index] + bytes([content[index] ^ 1]) + content[index + 1 :])
        assert_load_fails(path, "damaged|not an SBMI checkpoint|Upgrade")
        path.write_bytes(content[:index])
        assert_load_fails(path, "truncated|empty")
    path.write_bytes(content + b"\0")
    assert_load_fails(path, "too many")


def test_other_files_are_rejected(tmp_path):
    (tmp_path / "a.csv").write_text("year,flow\n1871,1120\n")
    assert_load_fails(tmp_path / "a.csv", "not an SBMI checkpoint")
    assert_load_fails(tmp_path / "absent", "No such file")
    assert_load_fails(tmp_path, "directory")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        assert_load_fails(tmp_path / "pipe", "pipe")


def test_newer_format_is_rejected(path):
    write_checkpoint(path, *read_checkpoint(path), version=5)
    assert_load_fails(path, "version 5.*Upgrade")


def test_sizes_are_checked_before_allocation(path, monkeypatch):
    header, arrays = read_checkpoint(path)
    tracemalloc.start()
    try:
        write_checkpoint(path, header, {}, manifest=[{"name": "state", "shape": [2**40, 2**40]}])
        assert_load_fails(path, "machine's limit is")
        write_checkpoint(path, header, {}, manifest=[{"name": "state", "shape": [10**7]}])
        assert_load_fails(path, "truncated")
        write_checkpoint(path, header, arrays | {"axis.0": np.arange(2e4), "axis.1": np.arange(2e4)})
        assert_load_fails(path, "log_likelihood")
        write_checkpoint(path, header | {"grid_size": 10**8}, arrays)
        assert_load_fails(path, "will not fit")
        path.write_bytes(struct.pack("<8sII", container.MAGIC, 1, 2**32 - 1))
        assert_load_fails(path, "exceeds the limit")
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_missing_or_reshaped_array_is_rejected(path):
    header, arrays = read_checkpoint(path)
    for name, values in arrays.items():
        for reshaped in (values[..., :-1], values[None] if values.ndim == 1 else values.ravel()):
            write_checkpoint(path, header, arrays | {name: reshaped})
            assert_load_fails(path, "damaged")
        if name not in ("history", "records"):
            write_checkpoint(path, header, {key: other for key, other in arrays.items() if key != name})
            assert_load_fails(path, "missing")
    write_checkpoint(path, header, arrays | {"state": arrays["state"][:1]})
    assert_load_fails(path, "'state' has shape")


@pytest.mark.parametrize(
    ("name", "corrupt", "message"),
    [
        ("axis.0", lambda values: values[::-1], "not increasing"),
        ("axis.0", lambda values: values + 1, "priors do not match"),
        ("log_likelihood", lambda values: values * np.nan, "no point"),
        ("log_likelihood", lambda values: values + np.inf, "infinite"),
        ("state", lambda values: values[::-1], "interprets the stored state differently"),
        ("history", lambda values: values[::-1], "out of order"),
        ("history", lambda values: values * [1, 1, np.inf], "invalid for the model"),
        ("uncertainty", lambda values: values - 1e9, "negative"),
    ],
)
def test_invalid_array_values_are_rejected(path, name, corrupt, message):
    header, arrays = read_checkpoint(path)
    write_checkpoint(path, header, arrays | {name: corrupt(arrays[name])})
    assert_load_fails(path, message)


def test_next_check_in_the_past_is_rejected(path):
    header, arrays = read_checkpoint(path)
    header["progress"]["next_check"] = 30
    write_checkpoint(path, header, arrays)
    assert_load_fails(path, "next_check")


@pytest.mark.parametrize(
    ("key", "value"), [("forward_work", 3.9), ("forward_work", True), ("over_budget", "no"), ("offset", "1")]
)
def test_header_values_are_not_coerced(path, key, value):
    header, arrays = read_checkpoint(path)
    header["progress"][key] = value
    write_checkpoint(path, header, arrays)
    assert_load_fails(path, f"damaged.*progress.{key}")


def iter_entries(json_object):
    for key, value in json_object.items():
        yield json_object, key
        if isinstance(value, dict):
            yield from iter_entries(value)


def test_invalid_header_value_is_rejected_or_harmless(path):
    header, arrays = read_checkpoint(path)
    del header["arrays"], header["arrays_sha256"]
    outcomes = []
    for json_object, key in list(iter_entries(header)):
        original = json_object[key]
        for json_object[key] in (None, -1, "x", [[]], {"a": 1}, 1e400, 10**30):
            write_checkpoint(path, header, arrays)
            try:
                engine = sbmi.load(path)
            except sbmi.InputError:
                outcomes.append("rejected")
            else:
                assert math.isfinite(engine.update(DATA[:2]).log_evidence), (key, json_object[key])
                outcomes.append("harmless")
        json_object[key] = original
    assert outcomes.count("rejected") > 2 * outcomes.count("harmless")


def test_corrupt_lattice_affects_only_its_point(tmp_path):
    path, rng = tmp_path / "a.sbmi", np.random.default_rng(0)
    sbmi.Engine("local_level", {"state_var": 0.25}, filter="point_mass", adapter="fixed").update(DATA).save(path)
    header, arrays = read_checkpoint(path)
    mode_index = np.nanargmax(arrays["log_likelihood"] + arrays["log_prior"])
    expected = sbmi.load(path).update(DATA[:2])._fit.inference_state.bank.state[:, mode_index]
    for corrupt_fraction in (0.003, 0.03, 0.5):
        is_corrupt = rng.random(arrays["state"].shape) < corrupt_fraction
        is_corrupt[:2] = rng.random(is_corrupt[:2].shape) < 0.3
        is_corrupt[:, mode_index] = False
        invalid_values = rng.choice([np.nan, np.inf, -np.inf, 1e300, -1e300, 1e-300, 0, -5, 200, 1e6], is_corrupt.shape)
        write_checkpoint(path, header, arrays | {"state": np.where(is_corrupt, invalid_values, arrays["state"])})
        np.testing.assert_array_equal(
            sbmi.load(path).update(DATA[:2])._fit.inference_state.bank.state[:, mode_index], expected
        )


def test_error_names_missing_plugin(path):
    header, arrays = read_checkpoint(path)
    header["filter"] |= {"name": "exotic", "distribution": "sbmi-exotic"}
    write_checkpoint(path, header, arrays)
    assert_load_fails(path, "filter 'exotic' from sbmi-exotic")


def test_stored_names_cannot_execute_code(path, tmp_path):
    (tmp_path / "model.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    header, arrays = read_checkpoint(path)
    write_checkpoint(path, header | {"model": header["model"] | {"name": f"{tmp_path}/model.py:Model"}}, arrays)
    assert_load_fails(path, "needs the model")
    assert not (tmp_path / "ran").exists()
    for name in ("describe", "poisson", "rv_continuous", "gamma.rvs"):
        header["priors"]["obs_var"]["scipy"] = name
        write_checkpoint(path, header, arrays)
        assert_load_fails(path, "not a continuous family")


@attrs.frozen
class UserModel(sbmi.Model):
    start: float = 0.0
    pull: float = 0.9
    noise: float = 1.0
    late_drift: float = 0.0
    parameters = {"q": sbmi.Parameter(low=0, prior="gamma(2, 4)")}

    def initial(self, p):
        return sbmi.Normal(self.start, var=10)

    def transition(self, x, p):
        return sbmi.Normal(self.pull * x + self.late_drift * (p.t > 20), var=p.q)

    def observation(self, x, p):
        return sbmi.Normal(x, var=self.noise)


class RefactoredModel(UserModel):
    def transition(self, x, p):
        return sbmi.Normal(x - x / 10, sd=np.sqrt(p.q))


def test_model_is_identified_by_its_distributions(tmp_path):
    path = tmp_path / "a.sbmi"
    engine = sbmi.Engine(UserModel).update(DATA)
    engine.save(path)
    assert_load_fails(path, "UserModel.*Pass it again")
    assert_load_fails(path, "initial distribution", model=UserModel(start=1e-6))
    assert_load_fails(path, "transition distribution", model=UserModel(pull=0.900001))
    assert_load_fails(path, "transition distribution", model=UserModel(late_drift=0.01))
    assert_load_fails(path, "observation distribution", model=UserModel(noise=1.0001))
    assert_load_fails(path, "its parameters are", model="local_level")
    assert sbmi.load(path, RefactoredModel).update(DATA).log_evidence == pytest.approx(engine.update(DATA).log_evidence)


def test_missing_component_error_has_its_kind_after_pickling(tmp_path):
    sbmi.Engine(UserModel).save(tmp_path / "a.sbmi")
    with pytest.raises(MissingComponentError) as error_info:
        sbmi.load(tmp_path / "a.sbmi")
    copy = pickle.loads(pickle.dumps(error_info.value))
    assert (copy.kind, str(copy)) == ("model", str(error_info.value))


@attrs.frozen
class Tempered(sbmi.UpdateRule):
    power: float
    terms = ("predictive",)

    def increments(self, terms):
        return self.power * terms["predictive"]


def test_user_components_and_priors_must_be_passed_again_and_match(tmp_path):
    def make_histogram_prior(*heights):
        return stats.rv_histogram((heights, [0.1, 1, 4]), density=True)()

    path, priors = tmp_path / "a.sbmi", {"obs_var": make_histogram_prior(2, 1)}
    engine = sbmi.Engine("local_level", priors, rule=Tempered(0.5)).update(DATA)
    engine.save(path)
    assert_load_fails(path, r"priors=\{'obs_var'", rule=Tempered(0.5))
    assert_load_fails(path, "rule=", priors=priors)
    assert_load_fails(path, r"power=0\.5.*power=0\.6", priors=priors, rule=Tempered(0.6))
    assert_load_fails(
        path, "prior of obs_var is not", priors={"obs_var": make_histogram_prior(1, 2)}, rule=Tempered(0.5)
    )
    assert_load_fails(
        path, "prior of state_var is not", priors=priors | {"state_var": "gamma(1, 1)"}, rule=Tempered(0.5)
    )
    assert_load_fails(path, "saved with the filter kalman", priors=priors, rule=Tempered(0.5), filter="ekf")
    resumed = sbmi.load(path, priors=priors, rule=Tempered(0.5))
    assert_same_result(resumed.update(DATA).result(), engine.update(DATA).result())
