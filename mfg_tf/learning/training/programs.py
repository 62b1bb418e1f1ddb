"""XLA programs that are compiled once for a game's shape, whatever its numbers.

Every run traces its functions anew, which is quick, and each number that passes through
`arrays.like` becomes an argument. If the graph is one that was compiled before, that program is
called. So a program cannot hold a stale value: one that is still inside a graph makes it another.
"""

import contextlib
import hashlib
import importlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import AS_TENSOR, Array, Tensor

KEPT = 64
"""The programs that are kept for later runs. A run has three to seven."""
_kept: OrderedDict[bytes, Any] = OrderedDict()
_lock = threading.Lock()
_background: ContextVar[Executor | None] = ContextVar("background", default=None)


def compiled(function: Callable[..., Any], *, xla: bool = True) -> Callable[..., Any]:
    """`function` of nested tensors, as one XLA program or else as a plain graph."""
    if xla:
        return _Program(function)
    # TensorFlow counts traces by code object, which all the closures of one `def` share, and would
    # warn of retracing at the fifth closure. A partial has no code object, and is counted alone.
    return tf.function(partial(function), autograph=False)


@contextlib.contextmanager
def warm_up(modules: Iterable[str] = ()) -> Iterator[None]:
    """Programs that are called here return zeros, and compile while the next ones are traced.

    Python is idle while the last one compiles, so slow `modules` are imported then.
    """
    with ThreadPoolExecutor(2) as executor:
        token = _background.set(executor)
        try:
            yield
            for name in modules:
                importlib.import_module(name)
        finally:
            _background.reset(token)


class _Trace(NamedTuple):
    graph: Any
    numbers: Array
    outputs: Any
    """The structure of this run's results."""
    is_new: bool


class _Program:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[Any, _Trace] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves = tf.nest.flatten(arguments)
        key = tuple(leaf if leaf is None else (tuple(leaf.shape), leaf.dtype) for leaf in leaves)
        if key not in self._traces:
            self._traces[key] = self._trace(arguments)
        graph, numbers, outputs, is_new = self._traces[key]
        # In a replica's graph this is a constant, which stays on that replica's device.
        vector = tf.constant(numbers, tf.float64)
        tensors, results = [leaf for leaf in leaves if leaf is not None], graph.structured_outputs
        if (executor := _background.get()) and all(one.shape.is_fully_defined() for one in results):
            if is_new:
                executor.submit(graph, vector, *tensors)  # The real call will meet any error.
            return _packed(outputs, [tf.zeros(one.shape, one.dtype) for one in results])
        return _packed(outputs, graph(vector, *tensors))

    def _trace(self, arguments: Any) -> _Trace:
        numbers: list[Array] = [np.zeros(1)]
        outputs = None

        def flat_function(vector: Tensor, *tensors: Tensor) -> list[Tensor]:
            nonlocal outputs

            def as_argument(values: Array, dtype: Any) -> Tensor:
                start = sum(map(len, numbers))
                numbers.append(np.ravel(values))
                with vector.graph.as_default():  # Outside any loop.
                    entries = tf.slice(vector, [start], [np.size(values)])
                    return tf.cast(tf.reshape(entries, np.shape(values)), dtype)

            token = AS_TENSOR.set(as_argument)
            try:
                outputs = self.function(*_packed(arguments, tensors))
            finally:
                AS_TENSOR.reset(token)
            return [leaf for leaf in tf.nest.flatten(outputs) if leaf is not None]

        tensors = [leaf for leaf in tf.nest.flatten(arguments) if leaf is not None]
        specs = [
            tf.TensorSpec([None], tf.float64),
            *(tf.TensorSpec(x.shape, x.dtype) for x in tensors),
        ]
        traced = tf.function(flat_function, specs, jit_compile=True, autograph=False)
        graph = _first_of_its_kind(own := traced.get_concrete_function())
        structure = tf.nest.map_structure(lambda leaf: leaf if leaf is None else 0, outputs)
        return _Trace(graph, np.concatenate(numbers), structure, graph is own)


def _packed(structure: Any, tensors: Any) -> Any:
    """The `tensors` in the places of the leaves of `structure` that are not None."""
    remaining = iter(tensors)
    return tf.nest.map_structure(lambda leaf: leaf if leaf is None else next(remaining), structure)


def _first_of_its_kind(function: Any) -> Any:
    if function.captured_inputs:  # It holds tensors that its graph does not show.
        return function
    digest = _digest(function.graph.as_graph_def())
    with _lock:
        _kept[digest] = _kept.pop(digest, function)
        while len(_kept) > KEPT:
            _kept.popitem(last=False)
        return _kept[digest]


def _digest(graph: Any) -> bytes:
    """A hash of every operation. A loop's body counts by its content, since its name is unique."""
    library = {one.signature.name: one for one in graph.library.function}

    def of_nodes(nodes: Any) -> bytes:
        digest = hashlib.sha256()
        for node in nodes:
            if "_gradient_op_type" in node.attr:  # A unique name, which only tracing reads.
                del node.attr["_gradient_op_type"]
            for value in node.attr.values():
                for called in [value.func] if value.HasField("func") else value.list.func:
                    called.name = of_function(called.name).hex()
            digest.update(node.SerializeToString(deterministic=True))
        return digest.digest()

    def of_function(name: str) -> bytes:
        body = library[name]
        # An input that a loop's condition ignores is named after the function.
        inputs = [
            "" if "___redundant" in one.name else one.name for one in body.signature.input_arg
        ]
        ends = inputs, [body.ret[one.name] for one in body.signature.output_arg]
        return hashlib.sha256(of_nodes(body.node_def) + repr(ends).encode()).digest()

    return of_nodes(graph.node)
