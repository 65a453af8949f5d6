"""The `Result` class: the posterior, state estimates and diagnostics after some number of observations."""

import copy
import functools
import math
import textwrap
from typing import Any

import attrs
import numpy as np

from ..analysis import arviz_export, averages
from ..analysis.states import StateSummaries, summarize_named_states
from ..analysis.table import Table, list_observation_labels
from ..diagnostics import Diagnostic
from ..inference.averaging.fit_snapshot import FitSnapshot
from ..inference.correction.outcome import Correction
from ..inference.snapshot import Snapshot, StateMoments
from ..model_checks import Adviser, Misfit, detect_misfits, replace_observation_labels
from ..posterior.base import LEVELS, Posterior, Precision
from ..registry.specs import strip_options
from ..reporting import formatting
from ..reporting.report import Report
from ..timeaxis.time_index import TimeIndex
from . import summary


@attrs.frozen(eq=False, repr=False, slots=False)
class Result:
    """The immutable outcome of inference after some number of observations, as returned by `Engine.result`.

    For an average of models, `log_evidence`, `diagnostics`, `notes` and `models` describe the average. The other
    attributes describe its most probable member.
    """

    _fit_snapshot: FitSnapshot = attrs.field(alias="snapshot")
    _time_index: TimeIndex = attrs.field(default=TimeIndex(), alias="clock")
    _notes: tuple[str, ...] = ()
    _column_names: tuple[str, ...] = ()
    """The names of the observed columns in the data, if they had any."""

    def __getstate__(self) -> dict[str, Any]:
        """Omit the less probable members' snapshots, which only the engine's forecasts need."""
        leader, *other_members = self._fit_snapshot.ranking
        ranking = (leader, *(member._replace(snapshot=None) for member in other_members))
        return vars(self) | {"_fit_snapshot": self._fit_snapshot._replace(ranking=ranking)}

    @property
    def _snapshot(self) -> Snapshot:
        return self._fit_snapshot.leader

    @property
    def _observation_labels(self) -> list[str]:
        equations = self._snapshot.config.equations
        return list_observation_labels(equations.observation_size, equations.observation_names, self._column_names)

    @property
    def _is_average(self) -> bool:
        return self._fit_snapshot.average_name is not None

    @property
    def posterior(self) -> Posterior:
        """The `Posterior` of the parameters."""
        return self._snapshot.posterior

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The reasons why the result may be inaccurate, each with a `code` and a `message`; usually empty."""
        return self._snapshot.diagnostics

    @functools.cached_property
    def misfits(self) -> tuple[Misfit, ...]:
        """The failed goodness-of-fit checks; empty if the model fits the data. They are not emitted as warnings."""
        return detect_misfits(self._create_adviser(), self._observation_labels)

    @property
    def _dated_misfits(self) -> list[str]:
        """The misfit messages, with each observation number followed by its time label."""

        def format_observation(t: int) -> str | None:
            label = self._time_index.format_label(t)
            return f"observation {t} ({label})" if label else None

        return [replace_observation_labels(misfit, format_observation) for misfit in self.misfits]

    def _create_adviser(self) -> Adviser:
        return Adviser(
            self._snapshot, self._time_index, self._fit_snapshot.average_name, self._fit_snapshot.is_automatic
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Informational messages that indicate no problem, such as how irregular times were interpreted."""
        # The rule and adapter of an automatic average call for no action, and `settings` lists them.
        config_notes = () if self._fit_snapshot.is_automatic else self._snapshot.config.notes
        return (*self._notes, *config_notes, *self._fit_snapshot.notes)

    @property
    def correction(self) -> Correction | None:
        """The bias correction of an approximate filter, or None if none was applied.

        Its attributes are `filter`, `points`, `shift_sd`, `log_evidence`, `residual` and `error_sd`.
        """
        return self._snapshot.correction

    @property
    def precision(self) -> Precision | None:
        """The Monte Carlo precision of an importance sample (`error_sd` and `effective_points`); None for a grid."""
        return self.posterior._precision

    @property
    def observations(self) -> int:
        """The number of processed observations, including missing ones."""
        return self._snapshot.inference_state.observation_count

    @property
    def grid(self) -> Any:
        """The points that represent the posterior: a `Grid`, or an importance sample with `size` and `points`."""
        return self.posterior.grid

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, log p(y_1, ..., y_t), with the parameters integrated out."""
        return self._fit_snapshot.log_evidence

    @property
    def failed_points(self) -> int:
        """The number of points, past and present, at which the filter has failed."""
        return self._snapshot.inference_state.failed_point_count

    @property
    def settings(self) -> dict[str, Any]:
        """The effective model, priors and components, including defaults."""
        settings = self._snapshot.config.describe()
        if not self._is_average:
            return settings
        return settings | {
            "model": self._fit_snapshot.average_name,
            "most_probable": self._fit_snapshot.ranking[0].name,
            "most_probable_in_full": settings["model"],
        }

    @property
    def state(self) -> StateMoments:
        """The filtered state's `mean` (n,) and `covariance` (n, n), with the parameters integrated out."""
        return self._snapshot.state

    @property
    def named_states(self) -> StateSummaries:
        """The `mean`, `sd` and `quantiles` of each state that the model names, after the last observation."""
        return copy.deepcopy(self._named_states)

    @functools.cached_property
    def _named_states(self) -> StateSummaries:
        return summarize_named_states(self._snapshot)

    @property
    def models(self) -> Table:
        """A table of `model`, `probability` and `log_evidence`, most probable first; one row for a single model."""
        names, _, probabilities, log_evidences, _ = zip(*self._fit_snapshot.ranking, strict=True)
        if not self._is_average:
            names = (strip_options(self.settings["model"]),)
        return averages.build_ranking_table(names, probabilities, log_evidences)

    def summary(self) -> str:
        """Format the result as plain text.

        Returns
        -------
        str
            The estimates, effective settings, diagnostics, misfits and notes.
        """
        notes = (textwrap.fill(f"note: {note}", 100, subsequent_indent="  ") for note in self.notes)
        text = self._build_report().as_text(100)
        if self._is_average:
            headline, cells, leader_caption = averages.format_overview(self._fit_snapshot, self.observations)
            text = "\n\n".join(
                [headline, formatting.format_text_table(cells), textwrap.fill(leader_caption, 100), text]
            )
        return "\n".join([text, *notes])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        notes = (formatting.format_html_element("p", f"note: {note}") for note in self.notes)
        parts = []
        if self._is_average:
            headline, cells, leader_caption = averages.format_overview(self._fit_snapshot, self.observations)
            parts = [
                formatting.format_html_element("p", headline),
                formatting.format_html_table(cells),
                formatting.format_html_element("p", leader_caption),
            ]
        return "".join([*parts, f"<div>{self._build_report().as_html()}</div>", *notes])

    def _build_report(self) -> Report:
        return summary.build_report(self._snapshot, self._named_states, self._dated_misfits, self._observation_labels)

    def to_frame(self) -> Any:
        """Convert the posterior's summary to a pandas data frame. `polars.DataFrame(result)` has the same values.

        Returns
        -------
        pandas.DataFrame
            One row per parameter and derived quantity, indexed by name, with the columns `mean`, `sd`, `q0.025`, `q0.5`
            and `q0.975`. A fixed parameter has an sd of zero.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        return self._build_parameter_table().to_frame()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Export the rows of `to_frame` as an Arrow stream, with the names in the column `parameter`."""
        return self._build_parameter_table().__arrow_c_stream__(requested_schema)

    def _build_parameter_table(self) -> Table:
        posterior = self.posterior
        names = [*self._snapshot.config.priors, *posterior.derived]
        headers = ["mean", "sd", *(f"q{level}" for level in LEVELS)]
        rows = [[posterior.mean(name), posterior.sd(name), *posterior.quantile(name, LEVELS)] for name in names]
        columns = zip(headers, np.array(rows, float).reshape(-1, len(headers)).T, strict=True)
        return Table({"parameter": np.array(names, object), **dict(columns)}, self.diagnostics)

    def to_arviz(self, draws: int = 4000, seed: int | np.random.Generator | None = None) -> Any:
        """Export independent posterior draws of the free parameters and derived quantities to ArviZ.

        The draws are independent, so MCMC convergence diagnostics do not apply.

        Parameters
        ----------
        draws : int, default=4000
            The number of draws.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        xarray.DataTree
            ArviZ data whose `posterior` group has one chain, and the attributes `log_evidence` and `warnings`.

        Raises
        ------
        InputError
            If ArviZ is not installed, every parameter is fixed, or a parameter is named `chain` or `draw`.
        """
        return arviz_export.to_arviz(self._snapshot, draws, seed)

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to the report that `--json` prints.

        Returns
        -------
        dict
            The estimates, diagnostics and settings. An average also has the key `models`.
        """
        posterior = self.posterior
        parameters = {
            name: {
                "mean": posterior.mean(name),
                "sd": posterior.sd(name),
                "quantiles": dict(zip(map(str, LEVELS), posterior.quantile(name, LEVELS).tolist(), strict=True)),
                **({"derived": True} if name in posterior.derived else {}),
            }
            for name in (*self._snapshot.config.priors, *posterior.derived)
        }
        report: dict[str, Any] = {
            "observations": self.observations,
            "grid_points": posterior._point_count,
            "log_evidence": self.log_evidence,
            "warnings": [str(diagnostic) for diagnostic in self.diagnostics],
            "misfits": [str(misfit) for misfit in self.misfits],
            "notes": list(self.notes),
            "parameters": parameters,
            "state": {"mean": self.state.mean.tolist(), "sd": np.sqrt(abs(self.state.covariance.diagonal())).tolist()},
            "named_states": self.named_states,
            "failed_points": self.failed_points,
            "correction": self.correction and attrs.asdict(self.correction),
            "precision": self.precision and self.precision._asdict(),
            "settings": self.settings,
        }
        if self._is_average:
            report["models"] = [
                {
                    "model": name,
                    "probability": probability,
                    "log_evidence": log_evidence if log_evidence > -math.inf else None,
                }
                for name, _, probability, log_evidence, _ in self._fit_snapshot.ranking
            ]
        return report
