"""The grid adapter that disables adaptation."""

import attrs

import sbmi_framework as sbmi


@attrs.frozen
class Fixed(sbmi.GridAdapter):
    """Never changes the initial grid."""

    def next_check(self, observations: int) -> None:
        return None

    def propose(self, check: sbmi.GridCheck) -> sbmi.Proposal:
        return sbmi.Proposal(check.grid)
