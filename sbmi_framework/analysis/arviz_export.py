"""Export of posterior draws to ArviZ."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.snapshot import Snapshot
from .optional_imports import import_optional


def to_arviz(snapshot: Snapshot, draws: int, seed: int | np.random.Generator | None) -> Any:
    """Implement `Result.to_arviz`."""
    names = (*snapshot.posterior.names, *snapshot.posterior.derived)
    if not snapshot.posterior.names:
        raise InputError("Every parameter is fixed, so there is nothing to draw.")
    if reserved_names := {"chain", "draw"} & set(names):
        raise InputError(
            f"ArviZ reserves the name {reserved_names.pop()!r}. Rename that parameter, or use posterior.draw()."
        )
    samples = snapshot.posterior.draw(draws, seed)
    arviz = import_optional("arviz", "arviz", "Export to ArviZ")
    data = arviz.from_dict({"posterior": {name: samples[name][None] for name in names}})
    data.posterior.attrs.update(
        inference_library="sbmi",
        log_evidence=snapshot.log_evidence,
        warnings="\n".join(map(str, snapshot.diagnostics)),
    )
    return data
