"""Compact pickling of a `Result`, for its transfer from the caller's own worker. Files are never unpickled.

The filter states and the stored rows are dropped. The model, the priors and the components are pickled by reference,
so that the deserialised result refers to the caller's objects and not to copies.
"""

import functools
import io
import pickle
from collections.abc import Sequence
from typing import Any

import attrs
import cloudpickle

from ..api.internal import condense_posterior
from ..api.result import Result
from ..execution.bank import ThreadExecutor
from ..inference.config import ResolvedConfig, resolve_config
from ..inference.snapshot import Snapshot
from ..posterior.base import Posterior

# The value of a field that is not transferred. It is typed as Any because most of those fields are not optional.
_DROPPED: Any = None


def serialize_result(value: object, shared_objects: Sequence[object]) -> bytes:
    """Pickle a result, or a value that contains results. The receiver must have the same `shared_objects`."""
    buffer = io.BytesIO()
    _ResultPickler(buffer, shared_objects).dump(value)
    return buffer.getvalue()


class _ResultPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, shared_objects: Sequence[object]) -> None:
        super().__init__(file, protocol=4)
        self._shared_objects = shared_objects
        self._indices_by_id = {id(shared_object): index for index, shared_object in enumerate(shared_objects)}

    def persistent_id(self, value: object) -> int | bytes | None:
        """Refer to a shared object by its index, and to a configuration by the pickled arguments that rebuild it."""
        if isinstance(value, ResolvedConfig):
            return serialize_result((value.options, value.scale), self._shared_objects)
        return self._indices_by_id.get(id(value))

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, Result | Snapshot):
            # The cached properties need the filter states, which are about to be dropped.
            _evaluate_cached_properties(value)
        if isinstance(value, Snapshot):
            return _reduce_snapshot(value)
        return super().reducer_override(value)


def _evaluate_cached_properties(instance: object) -> None:
    for cls in type(instance).__mro__:
        # Iterate over a copy, because pickling on another thread adds an attribute to the class.
        for name, attribute in vars(cls).copy().items():
            if isinstance(attribute, functools.cached_property):
                getattr(instance, name)


def _reduce_snapshot(snapshot: Snapshot) -> tuple[Any, ...]:
    """Return the pickle reduction of `snapshot` without its per-point and per-row arrays, which dominate its size."""
    posterior = condense_posterior(snapshot.posterior)
    inference_state = snapshot.inference_state._replace(
        grid=posterior.grid,
        bank=_DROPPED,
        history=_DROPPED,
        uncertainty=_DROPPED,
        log_prior=_DROPPED,
        log_likelihood=_DROPPED,
        deferred_replay=_DROPPED,
        pending_residual_rows=_DROPPED,
        residual_start_state=_DROPPED,
    )
    reduced_snapshot = attrs.evolve(
        snapshot, inference_state=inference_state, posterior=_DROPPED, online_posterior=_DROPPED
    )
    # Only the original has the values of the cached properties.
    return _restore_snapshot, (vars(snapshot) | vars(reduced_snapshot), posterior)


def _restore_snapshot(attributes: dict[str, Any], posterior: Posterior) -> Snapshot:
    snapshot: Snapshot = object.__new__(Snapshot)
    vars(snapshot).update(attributes)
    posterior = attrs.evolve(posterior, space=snapshot.config.space)
    # Update in place, because the copy that `evolve` returns lacks the cached properties.
    vars(snapshot).update(vars(attrs.evolve(snapshot, posterior=posterior, online_posterior=posterior)))
    return snapshot


class ResultDeserializer:
    """Inverts `serialize_result`. Results with equal options and data scales share one configuration."""

    def __init__(self, shared_objects: Sequence[object]) -> None:
        self._shared_objects = shared_objects
        self._configs: dict[bytes, ResolvedConfig] = {}

    def deserialize(self, payload: bytes) -> Any:
        return _ResultUnpickler(payload, self).load()

    def resolve_reference(self, reference: int | bytes) -> object:
        if isinstance(reference, int):
            return self._shared_objects[reference]
        if reference not in self._configs:
            options, scale = self.deserialize(reference)
            self._configs[reference] = resolve_config(options, scale, ThreadExecutor(1))
        return self._configs[reference]


class _ResultUnpickler(pickle.Unpickler):
    def __init__(self, payload: bytes, deserializer: ResultDeserializer) -> None:
        super().__init__(io.BytesIO(payload))
        self._deserializer = deserializer

    def persistent_load(self, reference: Any) -> object:
        return self._deserializer.resolve_reference(reference)
