"""Scale parameters for a block's initial states, whose variance the first observations determine only roughly."""

from typing import Any

import attrs

import sbmi_framework as sbmi


def make_size_parameter(log_median: float, log_sd: float) -> sbmi.Parameter:
    """Declare a log-normal factor on an estimated sd.

    The prior is a function of the data so that it is included in the checks of default priors against the data.
    """
    return sbmi.Parameter(low=0, prior=lambda data: f"log_normal({log_median}, {log_sd})")


def make_optional_flag_field() -> Any:
    """Declare an option that is True, False, or None for a default that depends on other options."""

    def validate_flag(block: Any, field: Any, value: Any) -> None:
        if value is not None and not isinstance(value, bool):
            raise sbmi.InputError(f"{field.name} must be true or false; got {value!r}.")

    return attrs.field(default=None, validator=validate_flag)
