"""Online detection of a stuck sensor: a run of equal values that is improbable given the earlier repeats.

It uses no model, because a continuous model gives every repeat of rounded data a probability of zero.
"""

import math

import attrs

_LOG_FALSE_ALARM_PROBABILITY = math.log(1e-7)
_MIN_RUN_LENGTH = 5
# Without this many earlier runs, the typical run length is unknown.
_MIN_RUN_COUNT = 16
# Rounded and zero-inflated series have heavier-tailed run lengths than the geometric distribution.
_LONGEST_RUN_FACTOR = 3
_RECENT_RUN_COUNT = 16
# Stuck runs of one value are part of the pattern if they start within this multiple of their length.
_MAX_RECURRENCE_FACTOR = 4


@attrs.define
class RunStatistics:
    """The runs of equal consecutive values in one component. Missing values neither extend nor end a run."""

    value: float | None = None
    start_t: int = 0
    length: int = 0
    """With `value` and `start_t`, it describes the current run."""
    is_stuck: bool = False
    run_count: int = 0
    value_count: int = 0
    max_length: int = 0
    """With `run_count` and `value_count`, it summarises the completed runs."""
    recent_values: tuple[float, ...] = ()
    recent_lengths: tuple[int, ...] = ()
    """With `recent_values`, it describes the latest completed runs."""
    last_stuck_value: float | None = None
    last_stuck_t: int = 0

    @property
    def repeat_fraction(self) -> float:
        """The posterior mean probability that a value equals its predecessor, under the Jeffreys prior."""
        return (self.value_count - self.run_count + 0.5) / (self.value_count + 1)

    def add_value(self, t: int, value: float) -> bool:
        """Process the next observed value, and return whether it confirms that the current run is stuck."""
        if value != self.value:
            self._complete_run()
            self.value, self.start_t, self.length, self.is_stuck = value, t, 1, False
            return False
        self.length += 1
        if self.is_stuck or self.length < max(_MIN_RUN_LENGTH, _LONGEST_RUN_FACTOR * self.max_length):
            return False
        self.is_stuck = self.run_count >= _MIN_RUN_COUNT and self._is_run_improbable()
        return self.is_stuck

    def _is_run_improbable(self) -> bool:
        recent_runs = zip(self.recent_values, self.recent_lengths, strict=True)
        equal_lengths = [length for value, length in recent_runs if value == self.value]
        recent_count = sum(self.recent_lengths)
        # Counts that decline towards zero repeat ever more often, so the largest estimate is used.
        probability = max(
            self.repeat_fraction,
            1 - len(self.recent_lengths) / recent_count,
            sum(equal_lengths) / recent_count,
            1 - 1 / max(equal_lengths, default=1) ** 1.5,
        )
        return (self.length - 1) * math.log(probability) < _LOG_FALSE_ALARM_PROBABILITY

    def _complete_run(self) -> None:
        if self.value is None:
            return
        # A stuck run is not typical, unless its value soon recurs for long, as zero does at night.
        if self.is_stuck:
            is_recent = self.start_t - self.last_stuck_t <= _MAX_RECURRENCE_FACTOR * self.length
            if not (is_recent and self.value == self.last_stuck_value):
                self.last_stuck_value, self.last_stuck_t = self.value, self.start_t
                return
        self.run_count += 1
        self.value_count += self.length
        self.max_length = max(self.max_length, self.length)
        self.recent_values = (*self.recent_values[1 - _RECENT_RUN_COUNT :], self.value)
        self.recent_lengths = (*self.recent_lengths[1 - _RECENT_RUN_COUNT :], self.length)
