"""Shows attribute docstrings in `help`. Python discards them, so they are read from the source.

This runs at import. It matches the formatter's layout with regular expressions, since `ast` would add 35 ms.
"""

import functools
import inspect
import linecache
import re
import textwrap

_CLASS_DEFINITION = re.compile(r"\n( *)class (\w+).*(?=(\n(?:\1 .*\n|\n)*))")

documented_classes: list[type] = []
"""The classes whose docstrings end with a generated section."""


def document_attributes(*classes: type) -> None:
    """Append an "Attributes" section to the docstring of each class, and of the classes nested in it."""
    for cls in classes:
        docstrings = dict(item for base in reversed(cls.__mro__) for item in _read_docstrings(base))
        if entries := [f"{name}\n{textwrap.indent(text, '    ')}" for name, text in docstrings.items()]:
            cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), "", "Attributes", "----------", *entries])
            documented_classes.append(cls)
        document_attributes(*(member for member in vars(cls).values() if isinstance(member, type)))


@functools.cache
def _read_docstrings(cls: type) -> list[tuple[str, str]]:
    """Return `(name, docstring)` for each annotated attribute, and each property under `if TYPE_CHECKING`."""
    if not cls.__module__.startswith("sbmi_framework."):
        return []
    source = "".join(linecache.getlines(inspect.getfile(cls)))
    definitions = {name: (indent, body) for indent, name, body in _CLASS_DEFINITION.findall(source)}
    indent, body = definitions.get(cls.__name__, ("", ""))
    pattern = rf'\n{indent}    (?:(\w+): .*|    def (\w+)\(self\).*)\n +"""([\s\S]*?)"""'
    return [(name or property_name, inspect.cleandoc(text)) for name, property_name, text in re.findall(pattern, body)]
