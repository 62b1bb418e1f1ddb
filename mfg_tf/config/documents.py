"""YAML and JSON text as plain data.

PyYAML finds the structure. The scalars are read here, because YAML 1.1 takes `1e-2` for text,
`010` for eight and `no` for false, and lets a repeated key silently win. YAML also has its own use
for the signs that a formula may begin with, and those are given back.
"""

import json
import re
from itertools import accumulate
from typing import Any

import yaml

from mfg_tf.base.errors import InputError
from mfg_tf.config import limits
from mfg_tf.config.text import as_number, as_product

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_QUOTE_IT = 'inside [...] or {...}, put a formula with brackets or commas in quotes: "max(m[0], 1)"'
DASH = 'YAML takes "- " at the start of a line for a list; leave no space after a minus sign'
_AS_TEXT = "\ue000"
"""A character of no meaning. A value that begins with it is text, whatever follows."""
_HIDDEN = dict(zip("[],:", "\ue001\ue002\ue003\ue004", strict=True))
"""Stand-ins for the signs of an index, such as `q[0]`, which YAML would take for a list."""
_INDEX = re.compile(r"(?<=[\w)\ue002])\[[^\[\]\n\"']*\]")
_HIDE = str.maketrans(_HIDDEN)
_SHOW = str.maketrans({hidden: sign for sign, hidden in _HIDDEN.items()} | {_AS_TEXT: None})
_LINE = re.compile(r"""(?m)^( *(?:- +)*)((?:[^\s#\[{|][^#\n]*?: +)??)([-|\[].*)""")


class Dashed(list[Any]):
    """A list whose dashes may be the minus signs of a formula on lines of its own."""


class Exponential(float):
    """A number whose `text`, such as 2d-1, may be a formula with no *."""

    text: str


def parse_document(text: str, origin: str) -> Any:
    """Dicts, lists, numbers and strings from `text`; errors name `origin` and the line."""
    try:
        if text.lstrip().startswith("{") and _is_json(text):
            text = text.replace("\t", " ")  # JSON allows tabs, and YAML does not.
        text = re.sub(r"(?m)(?<=[:\-,])[\t\u00a0]+|(?<![\t ])[\t ]+$|(?<!\t)\t+(?=#)", " ", text)
        text = _LINE.sub(_keeping_formula, _hiding_indices(text))
        documents = [
            node for node in yaml.compose_all(text, yaml.BaseLoader) if not _is_blank(node)
        ]
        if len(documents) > 1:
            raise InputError(f"{origin}: holds {len(documents)} documents; keep one")
        if not documents:
            return None
        _check_size(documents[0], {}, 0, origin)
        return _data(documents[0], origin)
    except RecursionError:
        raise InputError(f"{origin}: nested deeper than {limits.CONFIG_DEPTH} levels") from None
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        line = [*text.split("\n"), ""][number]
        advice = "check its indentation, colons and quotes"
        if re.search(r"^\s*[\t\u00a0]", line):
            advice = "indent with ordinary spaces, not tabs"
        elif re.search("flow|alias|'@'", f"{error.context} {error.problem}"):
            advice = f"check that its brackets close; {_QUOTE_IT}"
        elif error.context == "while parsing a block collection":
            advice += f". {DASH}"
        problem = str(error.problem).translate(_SHOW)
        raise InputError(f"{origin}, line {number + 1}: {problem}; {advice}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not YAML or JSON ({str(error).splitlines()[0]})") from None


def parse_value(text: str, origin: str) -> Any:
    """As `parse_document`, for what would follow a key on its line."""
    is_negative = "\n" not in text and text.lstrip().startswith("- ")
    return parse_document(_AS_TEXT * is_negative + text.lstrip(" " * is_negative), origin)


def _hiding_indices(text: str) -> str:
    """A bracket straight after a name is never YAML's, so `[q[1], E[x]]` is a list of two."""
    for _ in range(limits.CONFIG_DEPTH):  # Each pass hides the innermost brackets.
        text, count = _INDEX.subn(lambda index: index[0].translate(_HIDE), text)
        if not count:
            break
    return text


def _keeping_formula(line: re.Match[str]) -> str:
    """Marks a value that cannot be YAML: `- x` beside its key, `|x|^2`, or `[u - x] * dt`."""
    indent, key, value = line.groups()
    if value[0] == "-":
        is_formula = bool(key) and value.startswith("- ")
    elif value[0] == "|":
        is_formula = not re.fullmatch(r"\|[-+\d]{0,2}( +#.*| *)", value)
    else:
        depths = accumulate((sign == "[") - (sign == "]") for sign in value)
        end = next((i + 1 for i, depth in enumerate(depths) if not depth), len(value))
        is_formula = value[end:].lstrip()[:1] not in "#,:]}" and '"' not in value[:end]
    return indent + key + _AS_TEXT * is_formula + value


def _is_blank(node: yaml.Node | None) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.value and not node.style


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def _check_size(node: yaml.Node, sizes: dict[int, int], depth: int, origin: str) -> int:
    """Counts the values under `node` with aliases expanded, without expanding them."""
    if depth > limits.CONFIG_DEPTH:
        raise RecursionError
    if isinstance(node, yaml.ScalarNode):
        return 1
    if id(node) not in sizes:
        is_mapping = isinstance(node, yaml.MappingNode)
        children = [value for _, value in node.value] if is_mapping else node.value
        sizes[id(node)] = 1 + sum(
            _check_size(child, sizes, depth + 1, origin) for child in children
        )
    if sizes[id(node)] > limits.CONFIG_VALUES:
        raise InputError(
            f"{origin}: its aliases expand to over {limits.CONFIG_VALUES:,} values; "
            "use fewer, or put large matrices in files"
        )
    return sizes[id(node)]


def _data(node: yaml.Node, origin: str) -> Any:
    if isinstance(node, yaml.ScalarNode):
        text = node.value.translate(_SHOW)
        return text if node.style else _scalar(text)
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, origin)
    assert isinstance(node, yaml.SequenceNode)
    items: list[Any] = []
    for child in node.value:
        if node.flow_style and items and _is_cut(items[-1]) and isinstance(child.value, str):
            items[-1] += f", {child.value.translate(_SHOW)}"  # YAML cut a formula at its comma.
        else:
            items.append(_data(child, origin))
    return items


def _scalar(text: str) -> Any:
    number = as_number(text)
    if number is None:
        return _WORDS.get(text.lower(), text)
    if as_product(text):
        number = Exponential(number)
        number.text = text
    return number


def _mapping(node: yaml.MappingNode, origin: str) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    pairs = iter(node.value)
    for key_node, value_node in pairs:
        where = f"{origin}, line {key_node.start_mark.line + 1}"
        if not isinstance(key_node.value, str):
            raise InputError(f"{where}: a key must be a name")
        key, value = key_node.value.translate(_SHOW).strip(), _data(value_node, origin)
        if key in own:
            raise InputError(f"{where}: the key {key!r} is repeated; keep one")
        while node.flow_style and not getattr(value_node, "style", None) and _is_cut(value):
            rest, nothing = next(pairs, (None, None))  # YAML took the next argument for a key.
            if not (rest and isinstance(rest.value, str) and _is_blank(nothing)):
                raise InputError(f"{where}: {key} = {value!r} is cut short; {_QUOTE_IT}")
            value += f", {rest.value.translate(_SHOW)}"
        if _may_be_formula(key_node, value_node):
            value = Dashed(value)
        if key != "<<":
            own[key] = value
            continue
        for base in value if isinstance(value, list) else [value]:
            if not isinstance(base, dict):
                raise InputError(f"{where}: << merges mappings only")
            merged = base | merged
    return merged | own


def _is_cut(value: object) -> bool:
    """Whether `value` has an open bracket, so that YAML has cut a formula at a comma."""
    return isinstance(value, str) and value.count("(") > value.count(")")


def _may_be_formula(key: yaml.Node, value: yaml.Node) -> bool:
    """Whether a list with dashes may be a formula: it has no quotes, and is indented."""
    return (
        isinstance(value, yaml.SequenceNode)
        and not value.flow_style
        and value.start_mark.column > key.start_mark.column
        and all(map(_may_be_term, value.value))
    )


def _may_be_term(node: yaml.Node) -> bool:
    """Whether a list's entry may be a term of a sum, which may be in square brackets."""
    if isinstance(node, yaml.SequenceNode) and node.flow_style and len(node.value) == 1:
        (inner,) = node.value
        return _may_be_term(inner) and as_number(str(inner.value)) is None
    return isinstance(node, yaml.ScalarNode) and not node.style
