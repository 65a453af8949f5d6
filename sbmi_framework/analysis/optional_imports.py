"""Import of optional dependencies."""

import importlib
from typing import Any

from ..errors import InputError


def import_optional(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an `InputError` which states that `purpose` requires the package extra `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(f'{purpose} requires {library}. In a clone of SBMI, run: pip install ".[{extra}]"') from None
