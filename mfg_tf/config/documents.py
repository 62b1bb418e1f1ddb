"""Parsing a config's YAML or JSON into dicts, lists, numbers and strings.

PyYAML finds the structure, as a tree of nodes. The values are built from that tree here, because
its own loader follows YAML 1.1: it takes `1e-2` for text, `010` for eight and `no` for false, and
lets a repeated key silently win.

Users write formulas without quotes, and YAML has its own meaning for some of their characters:

    [q[1], E[x]]          Brackets after a name are an index, and not a nested list.
    dx: [u - x] * dt      A formula may begin with a bracket, a bar or a minus sign.
    {f: max(m, 1)}        A comma inside parentheses does not end the value.

The first two are escaped before parsing, with characters from Unicode's private use area. In the
third, the pieces into which YAML has split the formula are joined again afterwards.
"""

import json
import re
from itertools import accumulate
from typing import Any

import yaml

from mfg_tf.base.errors import InputError
from mfg_tf.config import limits
from mfg_tf.config.text import as_number, as_product

_KEYWORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_QUOTE_IT = 'inside [...] or {...}, put a formula with brackets or commas in quotes: "max(m[0], 1)"'
DASH = 'YAML takes "- " at the start of a line for a list; leave no space after a minus sign'
_AS_TEXT = "\ue000"
"""A prefix that makes YAML take a value for text, whatever its first character is."""
_ESCAPES = dict(zip("[],:", "\ue001\ue002\ue003\ue004", strict=True))
"""The escapes for the punctuation of an index, such as `q[0]`, which YAML would take for a list."""
_INDEX = re.compile(r"(?<=[\w)\ue002])\[[^\[\]\n\"']*\]")
_ESCAPE = str.maketrans(_ESCAPES)
_UNESCAPE = str.maketrans({escape: sign for sign, escape in _ESCAPES.items()} | {_AS_TEXT: None})
_DOUBTFUL_LINE = re.compile(r"""(?m)^( *(?:- +)*)((?:[^\s#\[{|][^#\n]*?: +)??)([-|\[].*)""")
"""A line whose value begins with -, | or [. The groups are the indent, the key and the value."""


class Dashed(list[Any]):
    """A list whose dashes may be the minus signs of a formula on lines of its own."""


class Exponential(float):
    """A number with an exponent, whose `text`, such as 2d-1, may also be read as 2 * d - 1."""

    text: str


def parse_document(text: str, origin: str) -> Any:
    """Parses `text` into plain data. An error names the `origin` of the text, and the line."""
    try:
        if text.lstrip().startswith("{") and _is_json(text):
            text = text.replace("\t", " ")  # JSON allows tabs, and YAML does not.
        # Tabs are harmless after a separator, at the end of a line and before a comment.
        text = re.sub(r"(?m)(?<=[:\-,])[\t\u00a0]+|(?<![\t ])[\t ]+$|(?<!\t)\t+(?=#)", " ", text)
        text = _DOUBTFUL_LINE.sub(_escape_formula, _escape_indices(text))
        documents = [
            node for node in yaml.compose_all(text, yaml.BaseLoader) if not _is_blank(node)
        ]
        if len(documents) > 1:
            raise InputError(f"{origin}: holds {len(documents)} documents; keep one")
        if not documents:
            return None
        _check_size(documents[0], {}, 0, origin)
        return _value_of(documents[0], origin)
    except RecursionError:
        raise InputError(f"{origin}: nested deeper than {limits.CONFIG_DEPTH} levels") from None
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{origin}, {_explanation(error, text)}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not YAML or JSON ({str(error).splitlines()[0]})") from None


def parse_value(text: str, origin: str) -> Any:
    """Parses `text` as a value that follows its key on one line, where `- x` is no list."""
    if "\n" not in text and text.lstrip().startswith("- "):
        text = _AS_TEXT + text.lstrip(" ")
    return parse_document(text, origin)


def _explanation(error: yaml.MarkedYAMLError, text: str) -> str:
    """Words a syntax error in `text`, with its line and advice on the likely cause."""
    index = error.problem_mark.line if error.problem_mark else 0
    line = [*text.split("\n"), ""][index]
    advice = "check its indentation, colons and quotes"
    if re.search(r"^\s*[\t\u00a0]", line):
        advice = "indent with ordinary spaces, not tabs"
    elif re.search("flow|alias|'@'", f"{error.context} {error.problem}"):
        advice = f"check that its brackets close; {_QUOTE_IT}"
    elif error.context == "while parsing a block collection":
        advice += f". {DASH}"
    return f"line {index + 1}: {str(error.problem).translate(_UNESCAPE)}; {advice}"


def _escape_indices(text: str) -> str:
    """Escapes the brackets that directly follow a name, so `[q[1], E[x]]` is a list of two."""
    for _ in range(limits.CONFIG_DEPTH):  # Each pass escapes the innermost brackets.
        text, count = _INDEX.subn(lambda index: index[0].translate(_ESCAPE), text)
        if not count:
            break
    return text


def _escape_formula(line: re.Match[str]) -> str:
    """Marks as text a value that cannot be YAML: `- x` after its key, `|x|^2`, `[u - x] * dt`.

    `line` is a match of `_DOUBTFUL_LINE`, and the result is the line that replaces it.
    """
    indent, key, value = line.groups()
    if value[0] == "-":
        is_formula = bool(key) and value.startswith("- ")
    elif value[0] == "|":  # In YAML, a bar with at most two modifiers begins a block of text.
        is_formula = not re.fullmatch(r"\|[-+\d]{0,2}( +#.*| *)", value)
    else:
        depths = accumulate((sign == "[") - (sign == "]") for sign in value)
        end = next((length for length, depth in enumerate(depths, 1) if not depth), len(value))
        # It is a list if nothing but punctuation or a comment follows its closing bracket.
        is_formula = value[end:].lstrip()[:1] not in "#,:]}" and '"' not in value[:end]
    return indent + key + _AS_TEXT + value if is_formula else line[0]


def _is_blank(node: yaml.Node | None) -> bool:
    """Whether the node is a value that was left out, as opposed to `""` in quotes."""
    return isinstance(node, yaml.ScalarNode) and not node.value and not node.style


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def _check_size(node: yaml.Node, sizes: dict[int, int], depth: int, origin: str) -> int:
    """Counts the values under `node` as if its aliases were expanded, and refuses too many.

    `sizes` remembers the count of each node by its id, so that an alias costs nothing to count.
    """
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


def _value_of(node: yaml.Node, origin: str) -> Any:
    """Builds the value of a node. A scalar with a `style` is in quotes or a block, and is text."""
    if isinstance(node, yaml.ScalarNode):
        text = node.value.translate(_UNESCAPE)
        return text if node.style else _scalar(text)
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, origin)
    assert isinstance(node, yaml.SequenceNode)
    # A node has `flow_style` if it is written in brackets or braces, where commas separate entries.
    items: list[Any] = []
    for child in node.value:
        if (
            node.flow_style
            and items
            and _is_cut_at_comma(items[-1])
            and isinstance(child.value, str)
        ):
            items[-1] += f", {child.value.translate(_UNESCAPE)}"
        else:
            items.append(_value_of(child, origin))
    return items


def _scalar(text: str) -> Any:
    """Reads text that has no quotes as a number, a boolean or None, or else leaves it as text."""
    number = as_number(text)
    if number is None:
        return _KEYWORDS.get(text.lower(), text)
    if as_product(text):
        number = Exponential(number)
        number.text = text
    return number


def _mapping(node: yaml.MappingNode, origin: str) -> dict[str, Any]:
    """Builds a dict, with YAML's merge key `<<`, and refuses a repeated key."""
    merged: dict[str, Any] = {}
    entries: dict[str, Any] = {}
    pairs = iter(node.value)
    for key_node, value_node in pairs:
        where = f"{origin}, line {key_node.start_mark.line + 1}"
        if not isinstance(key_node.value, str):
            raise InputError(f"{where}: a key must be a name")
        key = key_node.value.translate(_UNESCAPE).strip()
        value = _value_of(value_node, origin)
        if key in entries:
            raise InputError(f"{where}: the key {key!r} is repeated; keep one")
        while (
            node.flow_style and not getattr(value_node, "style", None) and _is_cut_at_comma(value)
        ):
            # YAML has taken the formula's next argument for a key with no value.
            rest, rest_value = next(pairs, (None, None))
            if not (rest and isinstance(rest.value, str) and _is_blank(rest_value)):
                raise InputError(f"{where}: {key} = {value!r} is cut short; {_QUOTE_IT}")
            value += f", {rest.value.translate(_UNESCAPE)}"
        if _may_be_formula(key_node, value_node):
            value = Dashed(value)
        if key != "<<":
            entries[key] = value
            continue
        for base in value if isinstance(value, list) else [value]:
            if not isinstance(base, dict):
                raise InputError(f"{where}: << merges mappings only")
            merged = base | merged
    return merged | entries


def _is_cut_at_comma(value: object) -> bool:
    """Whether `value` has an unclosed parenthesis, so that YAML has cut a formula at a comma."""
    return isinstance(value, str) and value.count("(") > value.count(")")


def _may_be_formula(key: yaml.Node, value: yaml.Node) -> bool:
    """Whether a list with dashes may be a formula whose lines begin with minus signs.

    That is possible only if the list is indented below its key, and none of its entries is quoted.
    """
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
