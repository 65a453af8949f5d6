"""The KIND argument of `sbmi check` and `sbmi new`."""

from ..errors import make_unknown_name_error
from ..registry.discovery import KINDS

KIND_HELP = f"KIND is one of {', '.join(KINDS)}."


def parse_kind(text: str) -> str:
    """Return the component kind. Hook names, contract names and plurals are accepted: update-rules, GridAdapter."""
    for kind, (hook, _) in KINDS.items():
        if _normalize_spelling(text) in (kind, _normalize_spelling(hook)):
            return kind
    raise make_unknown_name_error("kind of component", text, KINDS)


def _normalize_spelling(text: str) -> str:
    letters = "".join(filter(str.isalpha, text.lower()))
    return letters.removeprefix("sbmi").removesuffix("s").replace("iser", "izer")
