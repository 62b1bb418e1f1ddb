"""The pydantic base class of a config's sections, the types of their keys, and dotted keys.

An *automatic* key is one that a run chooses to suit the game, unless the user sets it. Its field is
made by `auto`, and its default is only a placeholder. So it matters which keys were set, and
`given` returns just those. A *dotted key*, such as `adam.steps`, is a path through nested sections.
"""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from mfg_tf.base.errors import bad_value
from mfg_tf.config.python_values import as_mapping, as_python, as_whole
from mfg_tf.config.text import as_number

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


def _number(value: Any) -> Any:
    """Accepts a number of any library, or one in quotes. Other values are left to pydantic."""
    value = as_python(value)
    if isinstance(value, bool):
        raise ValueError("write a number")
    number = as_number(value) if isinstance(value, str) else None
    return value if number is None else number


def _whole(value: Any) -> Any:
    """Accepts a float such as 4e5 where a whole number is needed."""
    number = _number(value)
    whole = as_whole(number)
    return number if whole is None else whole


def as_choice(value: Any) -> Any:
    """Spells a choice as the schema does, so that `Best-Response` becomes `best_response`."""
    return value.strip().lower().replace("-", "_") if isinstance(value, str) else value


def auto(placeholder: Any, description: str, **bounds: Any) -> Any:
    """A field whose value is chosen from the game, unless the user sets it.

    Its `json_schema_extra` marks it as automatic. No other kind of field has that attribute set.
    """
    return Field(placeholder, description=description, json_schema_extra={"auto": True}, **bounds)


Choice = BeforeValidator(as_choice)
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, le=10**12), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
Switch = Annotated[bool, Choice]


class _ReportsInputErrors(ModelMetaclass):
    """Makes `Game(dim=0)` raise an `InputError`, as the same key in a config does."""

    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        """Returns the new section, or raises pydantic's first error as an `InputError`."""
        try:
            return super().__call__(*arguments, **keys)
        except ValidationError as failure:
            error = failure.errors()[0]
        key = ".".join([cls.__name__, *map(str, error["loc"])])
        raise bad_value(key, error["input"], error["msg"].removeprefix("Value error, "))


class Section(BaseModel, metaclass=_ReportsInputErrors):
    """A part of a config. It is frozen, and refuses a key that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=())

    @classmethod
    def automatic_keys(cls) -> set[str]:
        """The keys of this section that a run chooses, unless the user sets them."""
        return {name for name, field in cls.model_fields.items() if field.json_schema_extra}

    @model_validator(mode="before")
    @classmethod
    def _drop_auto(cls, data: Any) -> Any:
        """Leaves an automatic key unset if its value is `auto` or `null`."""
        data = as_mapping(data)
        if not isinstance(data, dict):
            return data
        automatic = cls.automatic_keys()
        return {
            key: value
            for key, value in data.items()
            if key not in automatic or not (value is None or str(as_choice(value)) == "auto")
        }


def given(section: Section) -> dict[str, Any]:
    """The keys that were set, as nested dicts. Unlike `model_dump`, this copies no other value."""

    def as_dicts(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: as_dicts(entry) for name, entry in value.items()}
        return given(value) if isinstance(value, Section) else value

    return {key: as_dicts(value) for key, value in section if key in section.model_fields_set}


def put(data: dict[str, Any], key: str, value: Any) -> None:
    """Sets a dotted `key` in nested dicts, and creates any missing dict on the way."""
    *parents, last = key.split(".")
    for parent in parents:
        data = data.setdefault(parent, {})
        if not isinstance(data, dict):
            raise bad_value(key, value, f"{parent} has no keys of its own; set it whole")
    data[last] = value


def flatten(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flattens nested dicts into one dict with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in data.items():
        is_section = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return flat
