"""YAML and JSON text as plain data.

PyYAML finds the structure. The scalars are read here, because YAML 1.1 takes `1e-2` for text,
`010` for eight and `no` for false, and lets a repeated key silently win.
"""

import json
import re
from typing import Any

import yaml

from mfg_tf.config import limits
from mfg_tf.config.text import as_number
from mfg_tf.errors import InputError

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_QUOTE_IT = 'inside [...] or {...}, put a formula with brackets or commas in quotes: "max(m[0], 1)"'


def parse_document(text: str, origin: str) -> Any:
    """Dicts, lists, numbers and strings from `text`; errors name `origin` and the line."""
    try:
        if text.lstrip().startswith("{") and _is_json(text):
            text = text.replace("\t", " ")  # The one liberty of JSON that YAML forbids.
        text = re.sub(r"(?m)(?<=[:\-,])[\t\u00a0]+|(?<![\t ])[\t ]+$|(?<!\t)\t+(?=#)", " ", text)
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
        elif "flow" in (error.context or ""):
            advice = f"check that its brackets close; {_QUOTE_IT}"
        raise InputError(f"{origin}, line {number + 1}: {error.problem}; {advice}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not YAML or JSON ({str(error).splitlines()[0]})") from None


def _is_blank(node: yaml.Node) -> bool:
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
        sizes[id(node)] = 1 + sum(_check_size(one, sizes, depth + 1, origin) for one in children)
    if sizes[id(node)] > limits.CONFIG_VALUES:
        raise InputError(
            f"{origin}: its aliases expand to over {limits.CONFIG_VALUES:,} values; "
            "use fewer, or put large matrices in files"
        )
    return sizes[id(node)]


def _data(node: yaml.Node, origin: str) -> Any:
    if isinstance(node, yaml.ScalarNode):
        if node.style:
            return node.value
        number = as_number(node.value)
        return _WORDS.get(node.value.lower(), node.value) if number is None else number
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, origin)
    assert isinstance(node, yaml.SequenceNode)
    items: list[Any] = []
    for child in node.value:
        if node.flow_style and items and _is_cut(items[-1]) and isinstance(child.value, str):
            items[-1] += f", {child.value}"  # YAML cut a formula at its comma.
        else:
            items.append(_data(child, origin))
    return items


def _mapping(node: yaml.MappingNode, origin: str) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key_node, value_node in node.value:
        where = f"{origin}, line {key_node.start_mark.line + 1}"
        if not isinstance(key_node.value, str):
            raise InputError(f"{where}: a key must be a name")
        key, value = key_node.value.strip(), _data(value_node, origin)
        if key in own:
            raise InputError(f"{where}: the key {key!r} is repeated; keep one")
        if node.flow_style and not getattr(value_node, "style", None) and _is_cut(value):
            raise InputError(f"{where}: {key} = {value!r} is cut short; {_QUOTE_IT}")
        if key != "<<":
            own[key] = value
            continue
        for base in value if isinstance(value, list) else [value]:
            if not isinstance(base, dict):
                raise InputError(f"{where}: << merges mappings only")
            merged = base | merged
    return merged | own


def _is_cut(value: object) -> bool:
    return isinstance(value, str) and value.count("(") > value.count(")")
