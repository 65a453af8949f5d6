"""The NumPy bootstrap particle filter that `sbmi new noisy` generates, optionally with edits to its source."""

import string

from tests.oracles import ROOT

_TEMPLATE = string.Template(
    (ROOT / "sbmi_framework/cli/commands/templates/noisy.py.template").read_text(encoding="utf-8")
)


def create_bootstrap_class(*replacements):
    """Return the filter's class. `replacements` alternate between a text in its source and the text to replace it."""
    source = _TEMPLATE.substitute(name="bootstrap", Class="Bootstrap", contract=1, hook="sbmi_filters")
    namespace = {"__name__": __name__}
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in source
        source = source.replace(old, new)
    exec(source, namespace)
    return namespace["Bootstrap"]
