"""The keys of a JSON value and their types, as lines of the pinned interface."""

from collections import defaultdict

_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}
# Which causes a stream has is a matter of measuring, and not of the interface.
_OPEN_OBJECTS = ("seconds_by_cause",)


def key_lines(kind, source, value):
    """A line for each key, with its type unless it is always null. `[]` is any entry of a list."""
    found = defaultdict(set)
    _collect(value, "", found)
    for path, types in found.items():
        if "number" in types:
            types.discard("integer")
        yield " | ".join(filter(None, (kind, source, path or ".", " or ".join(sorted(types)))))


def _collect(value, path, found):
    types = found[path]
    if isinstance(value, dict):
        types.add("object")
        for key, each in value.items():
            _collect(each, f"{path}.{'*' if path.endswith(_OPEN_OBJECTS) else key}", found)
    elif isinstance(value, list):
        types.add("list")
        for each in value:
            _collect(each, f"{path}[]", found)
    elif value is not None:
        types.add(_TYPES[type(value)])
