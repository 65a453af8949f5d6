"""Serialisation of a model's resolved configuration: the model, its priors, the components and the engine options."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from ..contracts import Average, Prior
from ..errors import InputError, MissingComponentError
from ..execution.bank import Executor
from ..inference.config import ResolvedConfig, add_order_constraints, resolve_config
from ..inference.model_fit import ModelFit
from ..inference.options import Options, SciPyPrior, as_prior
from ..models.equations import Equations
from ..models.model import Model, simplify_model
from ..models.parameters import DataScale, Parameter
from ..models.series import bind_series
from ..models.vectors import expand_parameters, expand_values
from ..numerics import Array
from ..registry.discovery import component
from ..registry.models import model as find_model
from .codec import parse_record, to_json
from .components import (
    apply_stored_fields,
    check_component,
    format_component,
    restore_component,
    restore_scipy_prior,
    store_component,
    store_scipy_prior,
)
from .probes import find_changed_distribution, store_probes
from .rewinds import restore_rewinds, store_rewinds
from .schema import (
    ComponentPriorRecord,
    ComponentRecord,
    ConfigRecord,
    FixedPriorRecord,
    LayoutRecord,
    ModelStateRecord,
    PriorRecord,
    ScaleRecord,
    SciPyPriorRecord,
)
from .validation import require

_PRIOR_QUANTILE_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
# A formula's scale contains those of its series, which contain those of their inputs.
_MAX_SCALE_DEPTH = 2


def store_config(fit: ModelFit) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries of the configuration, and the probe arrays that identify the model."""
    config = fit.config
    options = config.options
    has_started = fit.inference_state is not None
    may_restart = has_started and fit.time_index.kind != "counts"
    record = ConfigRecord(
        # During the warm-up, the settings that depend on the data are still placeholders.
        model=store_component("model", config.model if has_started else options.model),
        layout=_store_layout(config.equations),
        series=list(config.equations.observation_names),
        priors={
            name: _store_prior(prior, is_default=name not in options.priors) for name, prior in config.priors.items()
        },
        filter=store_component("filter", config.runner.filter),
        rule=store_component("rule", options.rule),
        adapter=store_component("adapter", options.adapter),
        interpolator=store_component("interpolator", options.interpolator),
        initializer=store_component("initializer", options.initializer),
        scale=_store_scale(config.scale),
        grid_size=config.grid_size,
        history=options.history,
        correct=options.correct,
        record=options.record,
        seed=options.seed,
        accuracy=options.accuracy,
        half_life=options.half_life,
        replay_limit=options.replay_limit,
        orders_blocks=options.orders_blocks,
        rewinds=store_rewinds(options.rewinds),
        # A restart computes the data-dependent defaults again.
        model_as_given=store_component("model", options.model) if may_restart else None,
    )
    return to_json(record), store_probes(fit)


def restore_config(
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    overrides: Mapping[str, Any],
    prior_overrides: Mapping[str, Any],
    executor: Executor,
) -> ResolvedConfig:
    """Rebuild the configuration, and check the objects that the caller passed to `load` against the stored ones."""
    record = parse_record(header, ConfigRecord)
    has_started = parse_record(header, ModelStateRecord).progress is not None
    model = _restore_model(record, overrides["model"])
    scale = _restore_scale(record.scale)
    # Defaults may add parameters.
    parameters = model.with_defaults(scale).parameters
    scalar_parameters = expand_parameters(parameters)
    if set(scalar_parameters) != set(record.priors):
        raise _make_model_mismatch_error(
            record.model, f"its parameters are {list(scalar_parameters)}, not {list(record.priors)}"
        )
    prior_overrides = expand_values(parameters, prior_overrides)
    priors = _restore_priors(record.priors, prior_overrides, scalar_parameters, has_started)
    if overrides["filter"] == "auto":
        # The automatic choice was made before the save, and a filter that was installed since must not change it.
        overrides = {**overrides, "filter": None}
    options = _restore_options(record, model, priors, overrides)
    config = resolve_config(options, scale, executor)

    _check_layout(config.equations, record)
    # A registered model that has not filtered any row has no state to be consistent with.
    if has_started or overrides["model"] is not None:
        _check_probes(config.equations, record, arrays)
    _check_component_overrides(config, record, overrides)
    for name, prior_record in record.priors.items():
        # During the warm-up a default prior is a placeholder.
        is_final = has_started or not prior_record.default
        if is_final and (name in prior_overrides or name not in priors):
            _check_prior(name, prior_record, config.priors[name])

    # `options` pins the default priors. Remove them again, so that they are still reported as defaults.
    explicit_names = [name for name, prior_record in record.priors.items() if not prior_record.default]
    explicit_priors = {name: prior for name, prior in priors.items() if name in explicit_names}
    if not has_started:
        # The end of the warm-up resolves the defaults again, so those that have changed since must stay pinned.
        current_priors = resolve_config(attrs.evolve(options, priors=explicit_priors), scale, executor).priors
        explicit_priors |= {
            name: prior for name, prior in priors.items() if _store_prior(prior) != _store_prior(current_priors[name])
        }
    space = add_order_constraints(config.space, config.model, explicit_names, options.orders_blocks)
    if record.model_as_given is not None and overrides["model"] is None:
        model = restore_component("model", record.model_as_given)
    return attrs.evolve(config, options=attrs.evolve(options, model=model, priors=explicit_priors), space=space)


def _restore_model(record: ConfigRecord, model_override: Any) -> Model:
    model = restore_component("model", record.model) if model_override is None else find_model(model_override)
    if isinstance(model, Average):
        raise _make_model_mismatch_error(record.model, "it is an average")
    model = bind_series(apply_stored_fields(model, record.model.options), record.series)
    # The saved fit may have used a simplified model: on a grid, or before one of its defaults became a parameter.
    return simplify_model(model, record.priors)


def _restore_options(
    record: ConfigRecord, model: Model, priors: Mapping[str, Prior | float], overrides: Mapping[str, Any]
) -> Options:
    def resolve_component(kind: str, component_record: ComponentRecord) -> Any:
        if overrides[kind] is None:
            return restore_component(kind, component_record)
        return component(kind, overrides[kind])

    require(record.grid_size >= 3, "'grid_size' is out of range")
    return Options(
        model=model,
        priors=priors,
        filter=resolve_component("filter", record.filter),
        rule=resolve_component("rule", record.rule),
        adapter=resolve_component("adapter", record.adapter),
        interpolator=resolve_component("interpolator", record.interpolator),
        initializer=resolve_component("initializer", record.initializer),
        grid_size=record.grid_size,
        history=record.history,
        correct=record.correct,
        record=record.record,
        seed=record.seed,
        accuracy=record.accuracy if overrides["accuracy"] is None else overrides["accuracy"],
        half_life=record.half_life,
        replay_limit=record.replay_limit,
        orders_blocks=record.orders_blocks,
        rewinds=restore_rewinds(record.rewinds),
    )


def _check_component_overrides(config: ResolvedConfig, record: ConfigRecord, overrides: Mapping[str, Any]) -> None:
    for kind, component_record, actual_component in (
        ("filter", record.filter, config.runner.filter),
        ("rule", record.rule, config.options.rule),
        ("adapter", record.adapter, config.options.adapter),
        ("interpolator", record.interpolator, config.options.interpolator),
        ("initializer", record.initializer, config.options.initializer),
    ):
        if overrides[kind] is not None:
            check_component(kind, component_record, actual_component)


def _store_layout(equations: Equations) -> LayoutRecord:
    return LayoutRecord(
        parameters=list(equations.parameters),
        inputs=list(equations.inputs),
        state_size=equations.state_size,
        observation_size=equations.observation_size,
    )


def _check_layout(equations: Equations, record: ConfigRecord) -> None:
    expected_layout = attrs.asdict(record.layout)
    for key, actual in attrs.asdict(_store_layout(equations)).items():
        if actual != expected_layout[key]:
            raise _make_model_mismatch_error(record.model, f"it has {key} {actual}, not {expected_layout[key]!s:.300}")


def _check_probes(equations: Equations, record: ConfigRecord, arrays: Mapping[str, Array]) -> None:
    if name := find_changed_distribution(equations, arrays):
        raise _make_model_mismatch_error(record.model, f"its {name} distribution differs at the stored probe points")


def _make_model_mismatch_error(model_record: ComponentRecord, difference: str) -> InputError:
    return InputError(
        f"the model is not the one that was saved, {format_component(model_record)}: {difference:.800}. "
        "Use the same equations and settings, or fit the changed model from the start."
    )


def _store_prior(prior: Prior | float, *, is_default: bool = False) -> PriorRecord:
    if isinstance(prior, float):
        return FixedPriorRecord(fixed=prior, default=is_default)
    if isinstance(prior, SciPyPrior) and (scipy_record := store_scipy_prior(prior, is_default=is_default)):
        return scipy_record
    record = store_component("prior", prior)
    return ComponentPriorRecord(
        **attrs.asdict(record, recurse=False),
        quantiles=None if record.name else _compute_prior_quantiles(prior).tolist(),
        default=is_default,
    )


def _compute_prior_quantiles(prior: Prior) -> Array:
    return np.nan_to_num(prior.quantile(_PRIOR_QUANTILE_LEVELS))


def _restore_priors(
    records: Mapping[str, PriorRecord],
    prior_overrides: Mapping[str, Any],
    parameters: Mapping[str, Parameter],
    has_started: bool,
) -> dict[str, Prior | float]:
    """Return the priors by parameter name, without the defaults that only the model can supply."""
    priors: dict[str, Prior | float] = {}
    for name, record in records.items():
        if record.default and not has_started and callable(parameters[name].prior):
            # This default is scaled to the data when the warm-up ends.
            if name in prior_overrides:
                raise InputError(f"it was saved with the default prior of {name}, so another cannot be passed now.")
        elif name in prior_overrides:
            priors[name] = as_prior(name, prior_overrides[name])
        elif isinstance(record, FixedPriorRecord):
            priors[name] = record.fixed
        elif isinstance(record, SciPyPriorRecord):
            priors[name] = restore_scipy_prior(record)
        elif record.name is not None:
            priors[name] = restore_component("prior", record)
        elif not record.default:
            raise MissingComponentError(
                f"the prior of {name} is {format_component(record)}, whose code a checkpoint does not store. "
                f"Pass it again: load(path, priors={{{name!r}: ...}}).",
                "prior",
            )
    return priors


def _check_prior(name: str, record: PriorRecord, prior: Prior | float) -> None:
    if isinstance(record, ComponentPriorRecord) and record.quantiles is not None and isinstance(prior, Prior):
        is_match = np.allclose(_compute_prior_quantiles(prior), record.quantiles, rtol=1e-7, atol=0)
    else:
        is_match = _store_prior(prior, is_default=record.default) == record
    if not is_match:
        raise InputError(
            f"the prior of {name} is not the one that was saved. Pass the same one, or fit from the start."
        )


def _store_scale(scale: DataScale) -> ScaleRecord:
    return ScaleRecord(
        first=scale.first,
        step=scale.step,
        magnitude=scale.magnitude,
        inputs={name: _store_scale(input_scale) for name, input_scale in scale.inputs.items()},
        drift=scale.drift,
        spread=scale.spread,
        offset=scale.offset,
        tick=scale.tick,
        all_zero=scale.all_zero,
        relative=scale.relative,
        interval=scale.interval,
        series=[_store_scale(series_scale) for series_scale in scale.series],
    )


def _restore_scale(record: ScaleRecord, depth: int = 0) -> DataScale:
    require(depth <= _MAX_SCALE_DEPTH, "the scale of its data is nested too deeply")
    require(
        min(record.step, record.magnitude, record.spread, record.interval) > 0, "the scale of its data is not positive"
    )
    return DataScale(
        first=record.first,
        step=record.step,
        magnitude=record.magnitude,
        inputs={name: _restore_scale(input_record, depth + 1) for name, input_record in record.inputs.items()},
        drift=record.drift,
        spread=record.spread,
        offset=record.offset,
        tick=record.tick,
        all_zero=record.all_zero,
        relative=record.relative,
        interval=record.interval,
        series=tuple(_restore_scale(series_record, depth + 1) for series_record in record.series),
    )
