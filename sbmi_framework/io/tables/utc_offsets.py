"""Inference of a time zone from UTC offsets, since a text file stores no zone name. All times are in seconds."""

import functools
from collections import Counter
from typing import Self

import attrs
import numpy as np

from ..time_units import SECOND
from ..time_zones import compute_utc_offsets, load_all_zones, query_utc_offset
from .cell_chunks import FloatArray

_HOUR_SECONDS, _DAY_SECONDS = 3600, 86_400


def _query_offset(zone_name: str, instant: float) -> float:
    return query_utc_offset(load_all_zones()[zone_name], instant * SECOND) / SECOND


@attrs.frozen
class OffsetSample:
    instant: float
    offset: float


@functools.lru_cache(maxsize=256)
def _find_matching_zones(samples: tuple[OffsetSample, ...]) -> list[str]:
    return [
        name
        for name in load_all_zones()
        if all(_query_offset(name, sample.instant) == sample.offset for sample in samples)
    ]


@functools.lru_cache(maxsize=256)
def _infer_zone(samples: tuple[OffsetSample, ...]) -> str | None:
    """Return a zone with the most common transition rules among those that match `samples`."""
    instants = samples[-1].instant + _DAY_SECONDS * np.arange(-364, 365, 7)
    names = _find_matching_zones(samples)
    rules = [tuple(_query_offset(name, instant) for instant in instants.tolist()) for name in names]
    return names[rules.index(Counter(rules).most_common(1)[0][0])] if names else None


@attrs.frozen
class OffsetHistory:
    """What earlier times reveal about their zone: the first and last instant of each offset, and any zone name."""

    samples: tuple[OffsetSample, ...] = ()
    """In time order. Empty for naive times."""
    zone: str | None = None

    @classmethod
    def from_times(cls, instants: FloatArray, offsets: FloatArray, zone: str | None) -> Self:
        samples = []
        for offset in np.unique(offsets).tolist():
            selected = instants[offsets == offset]
            samples += [OffsetSample(float(selected.min()), offset), OffsetSample(float(selected.max()), offset)]
        return cls(tuple(sorted(set(samples), key=lambda sample: (sample.instant, sample.offset))), zone)

    def merge(self, other: OffsetHistory) -> OffsetHistory:
        if not (self.samples and other.samples):
            return self if self.samples else other
        instants, offsets = np.array([(sample.instant, sample.offset) for sample in self.samples + other.samples]).T
        zones = {self.zone, other.zone} - {None}
        return OffsetHistory.from_times(instants, offsets, zones.pop() if len(zones) == 1 else None)

    def predict_offsets(self, instants: FloatArray) -> FloatArray | None:
        """Return the offsets at `instants`, or None if no single zone explains the samples."""
        zone = self.zone
        if not (zone and zone in _find_matching_zones(self.samples)):
            if len({sample.offset for sample in self.samples}) == 1:
                return np.full(len(instants), self.samples[0].offset)
            zone = _infer_zone(self.samples) if self.samples else None
        return None if zone is None else compute_utc_offsets(load_all_zones()[zone], instants * SECOND) / SECOND

    def restore_offsets(self, instants: FloatArray, offsets: FloatArray) -> FloatArray:
        """Return the offsets of this zone if the times are written in UTC, and otherwise `offsets` itself."""
        if offsets.any() or not len(offsets) or not any(sample.offset for sample in self.samples):
            return offsets
        # An offset of 0 may also be local time after a transition, as in London in autumn.
        may_be_local = not self.zone and abs(self.samples[-1].offset) <= _HOUR_SECONDS
        if may_be_local and _find_matching_zones(self.merge(self.from_times(instants, offsets, None)).samples):
            return offsets
        predicted = self.predict_offsets(instants)
        return offsets if predicted is None else predicted
