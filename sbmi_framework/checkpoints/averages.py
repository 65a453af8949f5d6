"""Serialisation of a model average. Member i is stored like a single fit, with "i/" before the names of its arrays."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from ..analysis.average_trace import list_average_record_columns, list_prediction_columns
from ..contracts import Average, Model
from ..contracts.filter import resolve_filter
from ..errors import InputError
from ..execution.bank import Executor
from ..inference.averaging.members import (
    collect_seasonal_periods,
    make_member_names,
    select_priors,
    strip_component_suffix,
)
from ..inference.averaging.selection import choose_models, create_selected_members
from ..inference.fit import Dropout, Fit, Member, Selection
from ..inference.history import History
from ..inference.options import COMPONENTS, Options
from ..inference.request import Request
from ..models.average import ExplicitAverage
from ..models.equations import TIME_COLUMNS
from ..numerics import Array
from ..registry.models import model as find_model
from ..registry.models import resolve_members
from .codec import parse_record, to_json
from .components import apply_stored_fields, check_component, restore_component, store_component
from .fits import restore_fit, store_fit
from .schema import (
    AverageRecord,
    ComponentRecord,
    ConfigRecord,
    DropoutRecord,
    LayoutRecord,
    MemberRecord,
    RequestRecord,
)
from .validation import get_array, get_entry, require


def store_average(fit: Fit, selection: Selection) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header entries and the named arrays of an average."""
    member_headers = []
    arrays: dict[str, Array] = {}
    for index, member in enumerate(fit.members):
        member_record = MemberRecord(name=member.name, exit=_store_dropout(member.dropout))
        fit_header, fit_arrays = store_fit(member.fit)
        member_headers.append(to_json(member_record) | fit_header)
        arrays |= {f"{index}/{name}": values for name, values in fit_arrays.items()}
    if fit.records is not None:
        arrays["records"] = fit.records.rows
    if selection.rows is not None:
        arrays["judged"] = selection.rows
    # After the warm-up they are part of the records.
    if selection.predictions is not None and fit.inference_state is None:
        arrays["predictions"] = selection.predictions
    record = AverageRecord(
        observations=fit.observation_count,
        average=None if isinstance(selection.average, ExplicitAverage) else store_component("model", selection.average),
        periods=selection.periods,
        members=member_headers,
        request=None if selection.request is None else _store_request(selection.request),
    )
    return to_json(record), arrays


def _store_dropout(dropout: Dropout | None) -> DropoutRecord | None:
    if dropout is None:
        return None
    return DropoutRecord(observation=dropout.observation, reason=dropout.reason, broke_down=dropout.broke_down)


def _store_request(request: Request) -> RequestRecord:
    return RequestRecord(
        priors=list(request.priors),
        keywords=[name for name, value in request.keywords.items() if value is not None and name != "recipe"],
        recipe=request.keywords.get("recipe"),
    )


def restore_average(
    header: Mapping[str, Any],
    arrays: Mapping[str, Array],
    overrides: Mapping[str, Any],
    priors: Mapping[str, Any],
    executor: Executor,
) -> Fit:
    """Invert `store_average`. The members are the stored ones, even if this release would select others."""
    record = parse_record(header, AverageRecord)
    member_count = len(record.members)
    require(member_count, "its list of members is empty")
    periods = record.periods
    require(all(period > 1 for period in periods or ()), "a seasonal period is too short")
    average = _restore_average_model(record.average, overrides["model"], member_count)
    selection_rows = get_array(arrays, "judged", None, None) if "judged" in arrays else None
    observation_size = parse_record(get_entry(record.members[0], "layout", dict), LayoutRecord).observation_size
    require(observation_size >= 1, "'observation_size' is out of range")
    choice = None if average is None else choose_models(average, periods, selection_rows, observation_size)

    members = []
    member_overrides = (
        [(None, {})] * member_count
        if choice is None or overrides["model"] is None
        else _list_member_overrides(record, choice)
    )
    for index, (member_header, (model, model_priors)) in enumerate(zip(record.members, member_overrides, strict=True)):
        prefix = f"{index}/"
        member_arrays = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
        member_priors = select_priors(get_entry(member_header, "priors", dict), priors) | dict(model_priors)
        member_fit = restore_fit(member_header, member_arrays, {**overrides, "model": model}, member_priors, executor)
        member_record = parse_record(member_header, MemberRecord)
        members.append(Member(member_record.name, member_fit, _restore_dropout(member_record.exit)))
    _check_members_are_aligned(members)

    models = [member.fit.config.options.model for member in members]
    average = average or ExplicitAverage(tuple(models))
    if selection_rows is not None:
        # The shared seasonal periods are those of the members selected without regard to the values.
        models = [
            model for model, _ in resolve_members(choose_models(average, periods, None, observation_size).members)
        ]
    choice = choice or choose_models(average, periods, None, observation_size)
    request = None if record.request is None else _restore_request(record.request, members, executor)
    seasonal_periods = collect_seasonal_periods(models)
    fit = Fit(
        tuple(_set_seasonal_periods(member, seasonal_periods) for member in members),
        Selection(average, choice, periods, request, selection_rows),
    )
    for index in fit.suspended_indices:
        is_behind = fit.members[index].fit.observation_count <= fit.observation_count
        require(is_behind and fit.stored_rows is not None, "the rows that a suspended member has missed are not stored")
    if average.rows_judged:
        _check_selection_rows(fit, selection_rows, observation_size)
    if record.average is not None and request is not None:
        fit = _pin_changed_members(fit)
    return _restore_trace(fit, arrays)


def _restore_average_model(record: ComponentRecord | None, model_override: Any, member_count: int) -> Average | None:
    """Return None for an explicit list of models that the caller has not passed again."""
    if model_override is not None:
        average = find_model(model_override)
    elif record is not None:
        average = restore_component("model", record)
        require(isinstance(average, Average), "its 'average' is a single model")
    else:
        return None
    if not isinstance(average, Average):
        raise InputError(f"it holds an average of {member_count} models, not one. Pass the whole average again.")
    if record is None:
        return average
    average = apply_stored_fields(average, record.options)
    # The saved average may have been simplified, or come from a release that had only the simplified form.
    simplified_average = average.simplified()
    full_options = store_component("model", average).options
    simplified_options = store_component("model", simplified_average).options
    if any(record.options.get(key, value) == value != full_options[key] for key, value in simplified_options.items()):
        average = simplified_average
    if model_override is not None:
        check_component("model", record, average)
    return average


def _list_member_overrides(
    record: AverageRecord, choice: Average.Choice
) -> Sequence[tuple[Model | None, Mapping[str, Any]]]:
    """Return `(model, priors)` for each stored member, given the `choice` of the average that the caller passed."""
    members = resolve_members(choice.members)
    has_same_count = len(members) == len(record.members)
    if record.average is None:
        if not has_same_count:
            raise InputError(
                f"it holds an average of {len(record.members)} models, not {len(members)}. Pass the same one."
            )
        return members
    # The average itself has been verified, and its choice may have changed. It supplies only the unregistered models.
    members_by_name = dict(zip(make_member_names(members), members, strict=True))
    overrides: list[tuple[Model | None, Mapping[str, Any]]] = []
    for index, header in enumerate(record.members):
        is_registered = parse_record(header, ConfigRecord).model.name is not None
        fallback = members[index] if has_same_count and not is_registered else (None, {})
        overrides.append(members_by_name.get(parse_record(header, MemberRecord).name, fallback))
    return overrides


def _pin_changed_members(fit: Fit) -> Fit:
    """Pin the members of `fit` if they are not the ones that its average selects now for the same rows."""
    assert fit.selection is not None
    selected_members: tuple[Member, ...] = ()
    # The stored arguments need not be valid for other members.
    with contextlib.suppress(InputError):
        selected_members = create_selected_members(fit, fit.selection)
    if len(selected_members) == len(fit.members) and all(
        map(_is_same_member, fit.members, selected_members, strict=True)
    ):
        return fit
    if selected_members and not fit.observation_count:
        return attrs.evolve(fit, members=selected_members)
    return attrs.evolve(fit, selection=fit.selection._replace(is_pinned=True))


def _is_same_member(stored: Member, selected: Member) -> bool:
    """Compare the names, the explicit priors and the components. The defaults that depend on the data are ignored."""
    equations = stored.fit.config.equations

    def describe_member(member: Member) -> tuple[Any, ...]:
        options = member.fit.config.options
        options = attrs.evolve(options, filter=resolve_filter(options.filter, equations)[0])
        return (
            # The name of a model that holds a function includes a memory address.
            re.sub(r" at 0x\w+", "", member.name),
            {
                name: prior if isinstance(prior, float) else store_component("prior", prior)
                for name, prior in options.priors.items()
            },
            [store_component(kind, getattr(options, kind)) for kind in COMPONENTS],
        )

    return describe_member(stored) == describe_member(selected)


def _restore_dropout(record: DropoutRecord | None) -> Dropout | None:
    return None if record is None else Dropout(record.observation, record.reason, record.broke_down)


def _check_members_are_aligned(members: Sequence[Member]) -> None:
    signatures = {
        (member.fit.observation_count, member.fit.inference_state is None, member.fit.config.equations.observation_size)
        for member in members
        if member.dropout is None
    }
    require(len(signatures) == 1, "its members have not processed the same observations")


def _check_selection_rows(fit: Fit, rows: Array | None, observation_size: int) -> None:
    expected_width = len(TIME_COLUMNS) + len(fit.row_inputs) + observation_size
    if rows is None:
        is_valid = not fit.observation_count
    else:
        t = rows[:, :1]
        is_valid = rows.shape[1] == expected_width and bool(((t >= 1) & (t <= fit.observation_count)).all())
        is_valid &= 0 < len(rows) <= fit.observation_count
    require(is_valid, "the rows that selected its members are missing")


def _set_seasonal_periods(member: Member, seasonal_periods: tuple[float, ...]) -> Member:
    config = member.fit.config
    config = attrs.evolve(config, options=attrs.evolve(config.options, seasons=seasonal_periods))
    return member._replace(fit=member.fit._replace(config=config))


def _restore_trace(fit: Fit, arrays: Mapping[str, Array]) -> Fit:
    interval = fit.config.options.record
    if interval and fit.selection is not None and "predictions" in arrays:
        predictions = get_array(arrays, "predictions", None, len(list_prediction_columns(fit)))
        require(len(predictions) <= fit.observation_count // interval, "it has more predictions than observations")
        fit = attrs.evolve(fit, selection=fit.selection._replace(predictions=predictions))
    if not interval or fit.inference_state is None or fit.observation_count < interval:
        return fit
    rows = get_array(arrays, "records", fit.observation_count // interval, len(list_average_record_columns(fit)))
    return attrs.evolve(fit, records=History.from_rows(rows))


def _restore_request(record: RequestRecord, members: Sequence[Member], executor: Executor) -> Request:
    """Rebuild the caller's arguments from their stored names and the members' values."""
    member_options = [member.fit.config.options for member in members]
    priors = {
        name: prior
        for options in member_options
        for name, prior in options.priors.items()
        if name in record.priors or strip_component_suffix(name) in record.priors
    }
    values = _get_keyword_values(member_options[0])
    require(set(record.keywords) <= values.keys(), "its 'request' has an unknown keyword")
    keywords = {name: values[name] for name in [*record.keywords, "accuracy"]}
    if record.recipe:
        keywords["recipe"] = record.recipe
    return Request(priors, keywords, executor)


def _get_keyword_values(options: Options) -> dict[str, Any]:
    return {
        "filter": options.filter,
        "rule": options.rule,
        "adapter": options.adapter,
        "interpolator": options.interpolator,
        "initializer": options.initializer,
        "grid_size": options.grid_size,
        "history": options.history,
        "correct": options.correct,
        "record": options.record,
        "seed": options.seed,
        "accuracy": options.accuracy,
        "half_life": options.half_life,
        "replay_limit": options.replay_limit,
    }
