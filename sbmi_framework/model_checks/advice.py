"""Advice for each kind of misfit, adapted to the fitted model, its data and their calendar.

Where possible, the advice is a command-line flag to copy. A formula is suggested only if it parses as a model.
"""

import contextlib
import functools
import math
import shlex

import attrs
import numpy as np

from ..errors import SbmiError
from ..inference.snapshot import Snapshot
from ..models.formula import Formula
from ..models.model import Model, get_fit_parameters
from ..models.time_steps import get_seasonal_periods
from ..models.vectors import expand_parameters
from ..numerics import Array
from ..registry.discovery import get_registry
from ..registry.models import model as find_model
from ..timeaxis.time_index import TimeIndex
from ..timeaxis.zones import DAY
from .change_points import ChangePoint
from .formula_specs import (
    FormulaSpec,
    TermSpec,
    build_formula_spec,
    list_nondefault_fields,
    make_season_term,
    strip_defaults,
)
from .seasons import find_recurrence_period, is_close_period

_MAX_INSPECTED_ROWS = 10_000
_OVERDISPERSED_FAMILIES = {"poisson": "negative_binomial", "zero_inflated_poisson": "zero_inflated_negative_binomial"}
_LOG_FAMILIES = {"normal": "log_normal", "student_t": "log_robust", "robust": "log_robust"}
_ROBUST_FAMILIES = {"normal": "robust", "log_normal": "log_robust"}
# The --sum-per unit to suggest, by the calendar's shortest seasonal period in rows.
_AGGREGATION_UNITS = {7: "week", 5: "week", 24: "day", 12: "quarter", 52: "month"}
_MIN_HALF_LIFE = 10
_MAX_SHARP_SEASON_PERIOD = 60


@attrs.frozen(eq=False, slots=False)
class Adviser:
    """Each `advise_on_*` method returns the sentences that follow a misfit's description, or "" if it has none."""

    snapshot: Snapshot
    time_index: TimeIndex = TimeIndex()
    average_name: str | None = None
    """The spec of the model average, if `snapshot` belongs to the most probable member of one."""
    is_automatic: bool = False
    """Whether that average selected the model, so that the user cannot edit it."""

    @functools.cached_property
    def model(self) -> Model:
        """The model as the user specified it, without data-dependent defaults."""
        return strip_defaults(self.snapshot.config.model, self.snapshot.config.scale)

    @functools.cached_property
    def formula(self) -> FormulaSpec | None:
        """The model as an editable formula; None if it was selected automatically or has no equivalent formula."""
        return None if self.is_automatic else build_formula_spec(self.model, self.snapshot.config.equations)

    @functools.cached_property
    def recent_rows(self) -> Array:
        """The latest stored rows, with shape (rows, row width)."""
        inference_state = self.snapshot.inference_state
        if inference_state.history is None:
            no_rows = np.empty((0, self.snapshot.config.equations.row_width))
            return np.concatenate([no_rows, *inference_state.pending_residual_rows])[-_MAX_INSPECTED_ROWS:]
        return inference_state.history.rows[-_MAX_INSPECTED_ROWS:]

    @functools.cached_property
    def recent_values(self) -> Array:
        """The finite observations in `recent_rows`, flattened."""
        observed = self.snapshot.config.equations.observed(self.recent_rows)
        return np.asarray(observed[np.isfinite(observed)])

    @property
    def calendar_periods(self) -> tuple[float, ...] | None:
        """The calendar's seasonal periods, or None if a row is not one period of a calendar."""
        calendar = self.time_index.calendar
        return calendar.periods if calendar and not self.snapshot.config.equations.uses_time_steps else None

    @property
    def is_monthly_or_longer(self) -> bool:
        return self.calendar_periods in ((), (4,), (12,)) and self.time_index.kind != "durations"

    @property
    def model_periods(self) -> tuple[float, ...]:
        return get_seasonal_periods(self.snapshot.config.model)

    def find_outlier_period(self, outlier_times: Array) -> float | None:
        """Return the calendar's or the model's period with which the outliers recur, if any."""
        return find_recurrence_period(outlier_times, (*(self.calendar_periods or ()), *self.model_periods))

    def advise_on_season(self, period: float, *, is_sharp: bool = False) -> str:
        config = self.snapshot.config
        if config.equations.uses_time_steps:
            return "That looks like a season. Add one, with its period in the unit of the times."
        if any(is_close_period(model_period, period) for model_period in self.model_periods):
            return self._advise_on_existing_season(period)
        if self.is_automatic and any(is_close_period(candidate, period) for candidate in config.options.seasons):
            return "That may be a weak season, but the models that include it are less probable."
        term = make_season_term(period, is_sharp=is_sharp)
        proposal = (
            f"{self.average_name} + {term}" if self.is_automatic else self.formula and self.formula.add_term(term)
        )
        suggestion = self._suggest_model(proposal) or self._suggest_code_change("Add it to the model", or_auto=True)
        return f"That looks like a season of {round(period, 2):g} rows. {suggestion}"

    def _advise_on_existing_season(self, period: float) -> str:
        if formula := self.formula:
            for term in formula.terms:
                harmonic_count = int(dict(term.options).get("harmonics", period))
                if (
                    term.name == "seasonal"
                    and is_close_period(float(term.arguments[0]), period)
                    and 2 * harmonic_count + 2 <= period
                ):
                    new_term = term.with_option("harmonics", min(max(2 * harmonic_count, 6), int(period / 2), 30))
                    suggestion = self._suggest_model(formula.replace_term(term, new_term))
                    return f"The season needs more harmonics than the model has. {suggestion}"
        if suggestion := self._suggest_log_family():
            return f"The seasonal amplitude may grow with the level. {suggestion}"
        return self.advise_on_autocorrelation()

    def advise_on_cycle(self) -> str:
        formula = self.formula
        proposal = formula.add_term(TermSpec("cycle")) if formula and not formula.find_term("cycle") else None
        if suggestion := self._suggest_model(proposal):
            return f"That matches no season of the calendar, but may be a cycle. {suggestion}"
        return self.advise_on_autocorrelation()

    def advise_on_autocorrelation(self) -> str:
        cause = "The model does not capture all of the series' autocorrelation."
        if self.is_automatic:
            return f"{cause} Its short-term forecasts may be less precise than they could be. Run a backtest to check."
        suggestion = ""
        if formula := self.formula:
            if arma_term := formula.find_term("arma"):
                order = int(arma_term.arguments[0]) if arma_term.arguments else 1
                new_term = arma_term._replace(arguments=(str(order + 2),))
                return f"{cause} {self._suggest_model(formula.replace_term(arma_term, new_term))}".strip()
            new_term = TermSpec("matern") if formula.irregular else TermSpec("arma", ("2",))
            suggestion = self._suggest_model(formula.add_term(new_term))
        if not suggestion:
            suggestion = self._suggest_code_change("Add a trend, a season or an autoregression to it", or_auto=True)
        return f"{cause} {suggestion}"

    def advise_on_bias(self) -> str:
        formula = self.formula
        proposal = None
        if formula and (level_term := formula.find_term("level")):
            proposal = formula.replace_term(level_term, TermSpec("trend", options=level_term.options))
        elif formula and not formula.find_term("trend", "common"):
            proposal = formula._replace(terms=(TermSpec("trend"), *formula.terms))
        if suggestion := self._suggest_model(proposal):
            return f"The series has a trend or a mean that the model lacks. {suggestion}"
        code_change = "" if formula else self._suggest_code_change("Add a trend or a mean to the model", or_auto=True)
        return " ".join(filter(None, [code_change or self._suggest_log_family(), self._suggest_default_priors()]))

    def advise_on_positive_bias(self) -> str:
        if self.formula or self.is_automatic:
            return self.advise_on_bias()
        return (
            "If the model describes returns, pass returns instead of prices: the differences of their logarithms. "
            "Otherwise add a level or a trend to it."
        )

    def advise_on_spread(self) -> str:
        return self._suggest_default_priors() or "Check the model's settings and the data's units."

    def advise_on_overdispersion(self) -> str:
        formula = self.formula
        if formula is None:
            return self._suggest_code_change("Let the model's `observation` return sbmi.NegativeBinomial")
        if formula.family in _OVERDISPERSED_FAMILIES:
            return self._suggest_model(formula.with_family(_OVERDISPERSED_FAMILIES[formula.family], same_units=True))
        if formula.family == "negative_binomial" and (self.recent_values == 0).any():
            return self._suggest_model(formula.with_family("zero_inflated_negative_binomial", same_units=True))
        return ""

    def advise_on_heavy_tails(self) -> str:
        if self.formula and self.formula.family == "normal":
            return self._suggest_model(self.formula.with_family("student_t", same_units=True))
        if self.formula or self.is_automatic:
            return self._suggest_robust_family() or "Intervals above the 95% level may be too narrow."
        return self._suggest_code_change("Let the model's `observation` return sbmi.StudentT")

    def advise_on_skew(self, *, is_positive: bool) -> str:
        if is_positive and (suggestion := self._suggest_log_family()):
            return suggestion
        if self.formula or self.is_automatic:
            bounds = "upper bounds may be too low" if is_positive else "lower bounds may be too high"
            return f"The intervals' {bounds}."
        return self._suggest_code_change("Give the model a skewed distribution, by sbmi.Transformed or sbmi.LogDensity")

    def advise_on_light_tails(self) -> str:
        is_simple_normal = (
            self.formula and not (self.model_periods or self.model.inputs) and self.formula.family == "normal"
        )
        suggestion = self._suggest_model("regime_switching") if is_simple_normal and self._is_scalar else ""
        return f"The data may be bounded, or switch between levels. {_add_condition('they switch', suggestion)}"

    def advise_on_outliers(self, outlier_times: Array, *, is_discrete: bool) -> str:
        # Holidays also recur every year, but not on a fixed row.
        if (
            (period := self.find_outlier_period(outlier_times))
            and period < _MAX_SHARP_SEASON_PERIOD
            and (season_advice := self.advise_on_season(period, is_sharp=True))
        ):
            return f"They recur every {round(period, 2):g} rows. {season_advice}"
        sentences = ["Correct an erroneous value, or mark it as missing (--missing VALUE, or NaN in Python)."]
        calendar = self.time_index.calendar
        base_model = self.average_name if self.is_automatic else self.formula
        is_daily = self.time_index.kind == "dates" and calendar is not None and calendar.step <= DAY
        if base_model and len(outlier_times) > 1 and is_daily and not self.model.dated_inputs:
            term = TermSpec("holidays", ("US",))
            spec = f"{base_model} + {term}" if isinstance(base_model, str) else str(base_model.add_term(term))
            sentences.append(f"If they are holidays, try --model {shlex.quote(spec)}, with your country's code.")
        if self.snapshot.config.equations.has_relative_variances:
            sentences.append("The model gives such values little weight, but its forecasts do not allow for them.")
        elif suggestion := (
            self.advise_on_overdispersion()
            if is_discrete
            else self._suggest_robust_family() or self.advise_on_heavy_tails()
        ):
            sentences.append(_add_condition("such values are real, or the series jumps", suggestion))
        return " ".join(sentences)

    def advise_on_level_shifts(self) -> str:
        suggestion = _add_condition("shifts recur", self._suggest_robust_family())
        return f"Add a regression on an input that changes from 0 to 1 there, or fit only the later rows. {suggestion}"

    def advise_on_zeros(self) -> str:
        missing_advice = "If they represent missing values, pass --missing 0."
        if (self.recent_values < 0).any():
            return f"{missing_advice} If they are returns, use longer intervals."
        if not (self.is_automatic or (self.recent_values % 1).any()):
            suggestion = self._suggest_model(self.formula and self.formula.with_family("negative_binomial"))
            suggestion = suggestion or self._suggest_code_change("Use sbmi.NegativeBinomial", or_auto=True)
            return f"{_add_condition('they are counts', suggestion)} {missing_advice}"
        shortest_period = round(self.calendar_periods[0]) if self.calendar_periods else 0
        unit = _AGGREGATION_UNITS.get(shortest_period) if self.time_index.kind == "dates" else None
        example = f", as with --sum-per {unit}" if unit else ""
        return f"{missing_advice} Otherwise aggregate the rows over longer periods{example}."

    def advise_on_drift(self, change_point: ChangePoint) -> str:
        is_scale_change = bool(change_point.scale_ratio)
        if is_scale_change and self._scales_with_level(change_point) and (suggestion := self._suggest_log_family()):
            return f"They scale with the level. {suggestion}"
        later_row_count = self.snapshot.inference_state.observation_count - change_point.t
        half_life = max(float(f"{later_row_count / 4:.1g}"), _MIN_HALF_LIFE, 2 * max(self.model_periods, default=0))
        suggestion = self._suggest_robust_family() if is_scale_change else ""
        return (
            f"The parameters are not constant over the series: discount old rows with --half-life {half_life:.0f}, "
            f"or fit the segments separately. {_add_condition('the variance keeps changing', suggestion)}"
        )

    def advise_on_volatility_clustering(self) -> str:
        if suggestion := self._suggest_robust_family():
            return f"Let the variance change: {_uncapitalize(suggestion)}"
        instruction = "Let a variance change in the model, as stochastic_volatility does"
        if self.formula is None and (code_change := self._suggest_code_change(instruction)):
            return code_change
        return f"Discount old rows with --half-life {max(30, 2 * max(self.model_periods, default=0)):.0f}."

    def advise_on_divergence(self) -> str:
        fallback = "Forecast fewer steps, and use the median instead of the mean."
        if self.is_automatic:
            return fallback
        is_poisson = self.formula and self.formula.family in _OVERDISPERSED_FAMILIES
        suggestion = self.advise_on_overdispersion() if is_poisson else ""
        return self._suggest_auto() or suggestion or fallback

    def advise_on_initial_variance(self, block_index: int | None, option_name: str, variance: object) -> str:
        """Suggest `option_name=variance` for the block at `block_index`, or for the model if that is None."""
        if block_index is None:
            setting = TermSpec("").with_option(option_name, variance).options[0]
            return f"Widen it with --set {shlex.quote('='.join(setting))}."
        if self.formula is None:
            return ""
        term = self.formula.terms[block_index]
        return self._suggest_model(self.formula.replace_term(term, term.with_option(option_name, variance)))

    @property
    def _is_scalar(self) -> bool:
        return self.snapshot.config.equations.observation_size == 1

    def _suggest_log_family(self) -> str:
        is_positive = self.recent_values.size and self.recent_values.min() > 0
        if self.formula and is_positive and (family := _LOG_FAMILIES.get(self.formula.family)):
            return self._suggest_model(self.formula.with_family(family))
        return ""

    def _suggest_robust_family(self) -> str:
        if self.formula and self._is_scalar and (family := _ROBUST_FAMILIES.get(self.formula.family)):
            return self._suggest_model(self.formula.with_family(family))
        return ""

    def _scales_with_level(self, change_point: ChangePoint) -> bool:
        """Whether the median value changes at `change_point` by a power of the scale ratio between 0.5 and 2."""
        observed = self.snapshot.config.equations.observed(self.recent_rows)
        is_later = self.recent_rows[:, 0] > change_point.t
        before, after = (segment[segment > 0] for segment in (observed[~is_later], observed[is_later]))
        if not (before.size and after.size):
            return False
        return 0.5 < math.log(np.median(after) / np.median(before)) / math.log(change_point.scale_ratio) < 2

    def _suggest_default_priors(self) -> str:
        names = list(self.snapshot.config.options.priors) if self.average_name is None else []
        flags = " and ".join(f"--prior {name}" for name in names[:4])
        return f"Check the data's units, or leave out {flags} to use the default prior." if names else ""

    def _suggest_auto(self) -> str:
        """Suggest `auto` with the formula's input terms, if that can replace the model."""
        input_terms = [term for term in self.formula.terms if term.reads_inputs] if self.formula else []
        equations = self.snapshot.config.equations
        applies = self._is_scalar and not equations.uses_time_steps and bool(input_terms) == bool(equations.inputs)
        return self._suggest_model(" + ".join(["auto", *map(str, input_terms)])) if applies else ""

    def _suggest_code_change(self, instruction: str, *, or_auto: bool = False) -> str:
        """Return `instruction`, which requires editing the model's class. `or_auto` also suggests the model `auto`."""
        if self.is_automatic:
            return ""
        suggestion = self._suggest_auto() if or_auto else ""
        if get_registry().find_name("model", self.model) is not None:
            return suggestion or f"That requires a custom model. {instruction}."
        return f"{instruction}, or {_uncapitalize(suggestion)}" if suggestion else f"{instruction}."

    def _suggest_model(self, proposal: FormulaSpec | str | None) -> str:
        """Return `Try --model ...`, or "" if `proposal` does not resolve to a model, as when a plugin is absent."""
        with contextlib.suppress(SbmiError):
            if proposal is not None:
                stale_flags = self._list_stale_flags(find_model(str(proposal)), proposal)
                suffix = f", without {' and '.join(stale_flags)}" if stale_flags else ""
                return f"Try --model {shlex.quote(str(proposal))}{suffix}."
        return ""

    def _list_stale_flags(self, proposed_model: object, proposal: FormulaSpec | str) -> list[str]:
        """Return the flags of the current fit that do not apply to `proposed_model`."""
        if self.average_name is not None:
            return []
        priors = self.snapshot.config.options.priors
        families = {spec.family if isinstance(spec, FormulaSpec) else None for spec in (proposal, self.formula)}
        compatible_pairs = ({"normal", "student_t"}, *map(set, _OVERDISPERSED_FAMILIES.items()))
        priors_apply = (
            (len(families) == 1 or families in compatible_pairs)
            and isinstance(proposed_model, Model)
            and priors.keys() <= expand_parameters(get_fit_parameters(proposed_model)).keys()
        )
        stale_flags = []
        if not isinstance(self.model, Formula) and list_nondefault_fields(self.model):
            stale_flags.append("--set")
        if priors and not priors_apply:
            stale_flags.append("--prior")
        return stale_flags


def _add_condition(condition: str, sentence: str) -> str:
    return f"If {condition}, {_uncapitalize(sentence)}" if sentence else ""


def _uncapitalize(sentence: str) -> str:
    return sentence[:1].lower() + sentence[1:]
