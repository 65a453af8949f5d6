"""A snapshot of a fit: its members ranked by posterior probability, with their combined diagnostics."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ...diagnostics import Diagnostic, DiagnosticCode, StandingNote
from ...errors import InferenceError
from ...models.average import ExplicitAverage
from ...models.time_steps import get_seasonal_periods
from ...numerics import Array
from ...registry.discovery import get_registry
from ..evidence import MIXED_MEASURES_MESSAGE, is_evidence_rule
from ..fit import Dropout, Fit
from ..snapshot import Snapshot, SnapshotCache, take_forecast_snapshot, take_snapshot

# A less probable member cannot move a reported quantile by much, so its diagnostics are not reported.
MIN_RELEVANT_PROBABILITY = 0.02
# The snapshot of a less probable member is discarded.
_NEGLIGIBLE_PROBABILITY = 1e-9
_PINNED_NOTE = "The members are those of the checkpoint. A fit from the first row would select others."


class MemberSnapshot(NamedTuple):
    """One member's entry in the ranking."""

    name: str
    member_index: int
    probability: float
    log_evidence: float
    snapshot: Snapshot | None
    """None if the probability is negligible."""


class FitSnapshot(NamedTuple):
    """The state of knowledge about all members at one observation count."""

    ranking: tuple[MemberSnapshot, ...]
    """The most probable member first."""
    log_evidence: float
    notes: tuple[str, ...] = ()
    average_name: str | None = None
    """None for a single model."""
    is_automatic: bool = False
    """Whether an average such as `auto` selected the models, so that the user cannot edit them."""

    @property
    def leader(self) -> Snapshot:
        """The most probable member's snapshot, with the diagnostics of the entire fit."""
        assert self.ranking[0].snapshot is not None, "the largest probability is not negligible"
        return self.ranking[0].snapshot


def compute_probabilities(log_masses: Array) -> Array:
    """Return the softmax of `log_masses` along its first axis."""
    return np.asarray(np.exp(log_masses - np.logaddexp.reduce(log_masses)))


def compute_mean_evidence(log_evidences: Array, member_count: int) -> Array:
    """Return the log of the mean evidence along the first axis. Absent members count as zero evidence."""
    return np.asarray(np.logaddexp.reduce(log_evidences) - math.log(member_count))


def compute_negligible_probability(levels: Sequence[float]) -> float:
    """Return the probability below which a member shifts the outermost quantile by less than about 0.001 sd."""
    return 0.002 * min((min(level, 1 - level) for level in levels), default=0.5)


def take_fit_snapshot(
    fit: Fit, caches: Mapping[int, SnapshotCache], *, correct: bool = True, quick: bool = False
) -> FitSnapshot:
    """Apply `take_snapshot` to the running members and rank them. `caches` is keyed by member index."""
    if (selection := fit.selection) is None:
        snapshot = take_snapshot(*fit.first_fit.get_or_initialize_state(), caches[0], correct=correct, quick=quick)
        return _wrap_single_snapshot(fit, snapshot)

    average = selection.average
    fit, snapshots = _take_member_snapshots(fit, caches, average.rough_below, correct=correct, quick=quick)
    probabilities = _rank_members(snapshots)
    diagnostics = (*_merge_diagnostics(fit, snapshots, probabilities), *_diagnose_average(fit, snapshots))
    leader_index = next(iter(probabilities))
    snapshots[leader_index] = attrs.evolve(snapshots[leader_index], diagnostics=diagnostics)

    ranking = []
    for index, probability in probabilities.items():
        snapshot = snapshots[index]
        retained = snapshot if probability > _NEGLIGIBLE_PROBABILITY else None
        ranking.append(MemberSnapshot(fit.members[index].name, index, probability, snapshot.log_evidence, retained))
    log_evidence = float(compute_mean_evidence(np.array([member.log_evidence for member in ranking]), len(fit.members)))
    ranking += [
        MemberSnapshot(member.name, index, 0.0, -math.inf, None)
        for index, member in enumerate(fit.members)
        if member.dropout
    ]

    notes = [_PINNED_NOTE] if selection.is_pinned else list(selection.choice.notes)
    if average.rows_judged:
        notes += _describe_seasons(fit, probabilities)
    notes += _describe_dropouts(fit, broke_down=False)
    if is_automatic := not isinstance(average, ExplicitAverage):
        name = get_registry().describe("model", average)
    else:
        name = f"average({', '.join(member.name for member in fit.members)})"
    return FitSnapshot(tuple(ranking), log_evidence, tuple(notes), name, is_automatic)


def take_fit_snapshot_for_forecast(fit: Fit, caches: Mapping[int, SnapshotCache]) -> FitSnapshot | None:
    """Apply `take_forecast_snapshot` to a single model after its warm-up. Return None if a full snapshot is needed."""
    if fit.selection is not None or fit.inference_state is None:
        return None
    snapshot = take_forecast_snapshot(fit.config, fit.inference_state, caches[0])
    return None if snapshot is None else _wrap_single_snapshot(fit, snapshot)


def _wrap_single_snapshot(fit: Fit, snapshot: Snapshot) -> FitSnapshot:
    member = MemberSnapshot(fit.members[0].name, 0, 1.0, snapshot.log_evidence, snapshot)
    return FitSnapshot((member,), snapshot.log_evidence)


def _take_member_snapshots(
    fit: Fit, caches: Mapping[int, SnapshotCache], rough_below: float, *, correct: bool, quick: bool
) -> tuple[Fit, dict[int, Snapshot]]:
    """Return the fit without the members that cannot end their warm-up, and the other members' snapshots by index.

    With `rough_below > 0`, every member gets a quick snapshot first, and only some get a full one.
    """
    inference_states = {}
    for index, model_fit in fit.running_fits.items():
        try:
            inference_states[index] = model_fit.get_or_initialize_state()
        except InferenceError as cause:
            fit = fit.drop_member(index, cause)
    starts_quick = quick or rough_below > 0
    # A preliminary snapshot only ranks the members, which does not repay a bias correction.
    corrects_first = correct and starts_quick == quick
    snapshots = {
        index: take_snapshot(config, inference_state, caches[index], correct=corrects_first, quick=starts_quick)
        for index, (config, inference_state) in inference_states.items()
    }
    refinable = {
        index for index in snapshots if starts_quick and not (quick or snapshots[index].config.is_forecast_only)
    }
    # A full snapshot changes the probabilities, so the members are ranked again after each.
    while pending := [index for index in _select_for_refinement(snapshots, rough_below) if index in refinable]:
        index = pending[0]
        snapshots[index] = take_snapshot(*inference_states[index], caches[index], correct=correct)
        refinable.remove(index)
    return fit, snapshots


def _rank_members(snapshots: Mapping[int, Snapshot]) -> dict[int, float]:
    """Return the probabilities by member index, largest first. Rounding makes the order of near ties deterministic."""
    probabilities = compute_probabilities(np.array([snapshot.log_mass for snapshot in snapshots.values()]))
    order = np.argsort(-np.log(probabilities + 1e-300).round(6), kind="stable")
    indices = list(snapshots)
    return {indices[position]: float(probabilities[position]) for position in order}


def _select_for_refinement(snapshots: Mapping[int, Snapshot], rough_below: float) -> Iterator[int]:
    """Yield the indices of the members for which a quick snapshot is insufficient, most probable first."""
    for rank, (index, probability) in enumerate(_rank_members(snapshots).items()):
        has_relevant_diagnostics = probability >= MIN_RELEVANT_PROBABILITY and snapshots[index].diagnostics
        if rank == 0 or probability >= rough_below or has_relevant_diagnostics:
            yield index


def _merge_diagnostics(
    fit: Fit, snapshots: Mapping[int, Snapshot], probabilities: Mapping[int, float]
) -> Iterator[Diagnostic]:
    """Yield each code once, with the message of the most probable member that has it. Similar members share codes."""
    diagnostics_by_code: dict[str, dict[int, Diagnostic]] = defaultdict(dict)
    for index in probabilities:
        for diagnostic in snapshots[index].diagnostics:
            diagnostics_by_code[diagnostic.code].setdefault(index, diagnostic)
    for diagnostics in diagnostics_by_code.values():
        probability = sum(probabilities[index] for index in diagnostics)
        if probability >= MIN_RELEVANT_PROBABILITY:
            names = _abbreviate_names([fit.members[index].name for index in diagnostics])
            yield next(iter(diagnostics.values())).with_source(f"{names} (probability {probability:.2g})")


def _diagnose_average(fit: Fit, snapshots: Mapping[int, Snapshot]) -> Iterator[Diagnostic]:
    """Yield the diagnostics that concern the average itself."""
    for message in _describe_dropouts(fit, broke_down=True):
        yield Diagnostic(DiagnosticCode.MEMBER_FAILED, message)
    if len({snapshot.config.equations.observation.discrete for snapshot in snapshots.values()}) > 1:
        yield Diagnostic(DiagnosticCode.MIXED_MEASURES, MIXED_MEASURES_MESSAGE)
    if not is_evidence_rule(fit.config.runner.rule):
        yield Diagnostic(
            DiagnosticCode.NO_EVIDENCE,
            "The update rule does not add up log predictive densities, so the models' probabilities mean nothing. "
            "Average under the rule bayes.",
        )


def _describe_seasons(fit: Fit, probabilities: Mapping[int, float]) -> Iterator[str]:
    """Yield a note on the seasonal periods that an average selected from the values, if there are any."""
    probabilities_by_period: dict[float, list[float]] = defaultdict(list)
    probabilities = dict.fromkeys(fit.suspended_indices, 0.0) | dict(probabilities)
    for index, probability in probabilities.items():
        for period in get_seasonal_periods(fit.members[index].fit.config.model):
            probabilities_by_period[period].append(probability)
    outcomes = []
    for period, member_probabilities in sorted(probabilities_by_period.items()):
        if len(member_probabilities) == len(probabilities):
            outcomes.append(f"{period:g} rows, in every member")
        else:
            total = sum(member_probabilities)
            outcomes.append(f"{period:g} rows, {'kept' if total > 0.5 else 'not kept'} (probability {total:.2f})")
    if outcomes:
        yield StandingNote(f"Seasons tried: {'; '.join(outcomes)}.")


def _describe_dropouts(fit: Fit, *, broke_down: bool) -> Iterator[str]:
    """Yield one message for each distinct dropout with this value of `broke_down`. A suspension needs none."""
    names_by_dropout: dict[Dropout, list[str]] = defaultdict(list)
    for index, (name, _, dropout) in enumerate(fit.members):
        if dropout is not None and dropout.broke_down == broke_down and index not in fit.suspended_indices:
            names_by_dropout[dropout].append(name)
    for dropout, names in names_by_dropout.items():
        subject = _abbreviate_names(names)
        yield f"{subject} dropped out of the average at observation {dropout.observation:,}: {dropout.reason}"


def _abbreviate_names(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
