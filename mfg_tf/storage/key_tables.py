"""Tables that say under which key each field of a Python object is saved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class KeyTable:
    """Maps each key on disk to the name of the field whose value it holds.

    The keys belong to the file format, and never change. Renaming a field without updating its
    table raises an error, where saving `vars(…)` would change the format unnoticed.

    >>> table = KeyTable({"re": "real", "im": "imag"})
    >>> table.entries(1 + 2j)
    {'re': 1.0, 'im': 2.0}
    >>> complex(**table.fields({"re": 1.0, "im": 2.0}))
    (1+2j)
    """

    field_of_key: Mapping[str, str]

    def entries(self, source: object) -> dict[str, Any]:
        """Returns the values of the fields of `source`, by their keys on disk."""
        return {key: getattr(source, field) for key, field in self.field_of_key.items()}

    def fields(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """Returns saved `entries` by field name. It raises `KeyError` if one is missing."""
        return {field: entries[key] for key, field in self.field_of_key.items()}
