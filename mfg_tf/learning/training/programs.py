"""A cache of compiled XLA programs, shared by runs whose games differ only in their numbers.

Tracing a function into a TensorFlow graph is quick, and compiling the graph is slow. So every run
traces its functions again, and each graph is looked up by a hash of its contents. If an equal graph
has been compiled before, that program is called.

A game's coefficients become tensors through the function `arrays.like`. While tracing, it turns
each of them into an argument of the graph. That is why games with different parameters give equal
graphs. A number that stays in the graph as a constant changes the hash, so a cached program can
never hold a stale value.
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

MAX_CACHED_PROGRAMS = 64
"""The most programs in the cache. One run has three to seven. More would take more memory."""
_kept: OrderedDict[bytes, Any] = OrderedDict()
"""The cached programs by the hash of their graph, with the least recently used first."""
_lock = threading.Lock()
_background_executor: ContextVar[Executor | None] = ContextVar("background", default=None)


def compiled(function: Callable[..., Any], *, xla: bool = True) -> Callable[..., Any]:
    """Wraps a `function` of nested tensors as a cached XLA program.

    With `xla=False` it becomes an ordinary TensorFlow graph, which may call back into Python.
    """
    if xla:
        return _Program(function)
    # TensorFlow counts traces by code object, which all the closures of one `def` share. It would
    # warn of retracing at the fifth closure. A partial has no code object, and is counted alone.
    return tf.function(partial(function), autograph=False)


@contextlib.contextmanager
def warm_up(modules: Iterable[str] = ()) -> Iterator[None]:
    """Opens a context in which programs are compiled in the background, two at a time.

    A program that is called inside it returns zeros at once, so the next one can be traced while it
    compiles. The `modules` are imported on exit, when Python would otherwise wait for the compiler.
    """
    with ThreadPoolExecutor(2) as executor:
        token = _background_executor.set(executor)
        try:
            yield
            for name in modules:
                importlib.import_module(name)
        finally:
            _background_executor.reset(token)


class _Trace(NamedTuple):
    """The result of tracing a function for one set of shapes and dtypes."""

    graph: Any
    """The concrete function to call, which may come from the cache."""
    numbers: Array
    """This run's numbers as one vector, which is the graph's first argument."""
    output_structure: Any
    """The nested structure of the function's results."""
    is_new: bool
    """Whether the graph was missing from the cache, and so had to be compiled."""


class _Program:
    """A function that is traced once for each signature, and runs as a cached XLA program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[Any, _Trace] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Returns the function's results, or zeros of their shapes inside a `warm_up`."""
        leaves = tf.nest.flatten(arguments)
        key = tuple(leaf if leaf is None else (tuple(leaf.shape), leaf.dtype) for leaf in leaves)
        if key not in self._traces:
            self._traces[key] = self._trace(arguments)
        graph, numbers, output_structure, is_new = self._traces[key]
        # In a replica's graph this is a constant, which stays on that replica's device.
        vector = tf.constant(numbers, tf.float64)
        tensors = _flatten(arguments)
        executor = _background_executor.get()
        outputs = graph.structured_outputs
        if executor and all(output.shape.is_fully_defined() for output in outputs):
            if is_new:
                # Any error here is dropped, since the real call will raise it again.
                executor.submit(graph, vector, *tensors)
            zeros = [tf.zeros(output.shape, output.dtype) for output in outputs]
            return _unflatten(output_structure, zeros)
        return _unflatten(output_structure, graph(vector, *tensors))

    def _trace(self, arguments: Any) -> _Trace:
        """Traces the function, and collects the numbers that it passes through `arrays.like`."""
        numbers: list[Array] = [np.zeros(1)]
        outputs = None

        def flat_function(vector: Tensor, *tensors: Tensor) -> list[Tensor]:
            nonlocal outputs

            def as_argument(values: Array, dtype: Any) -> Tensor:
                """Appends `values` to the numbers, and returns their slice of the `vector`."""
                start = sum(map(len, numbers))
                numbers.append(np.ravel(values))
                with vector.graph.as_default():  # This places the slice outside any loop.
                    entries = tf.slice(vector, [start], [np.size(values)])
                    return tf.cast(tf.reshape(entries, np.shape(values)), dtype)

            token = AS_TENSOR.set(as_argument)  # `arrays.like` will now call `as_argument`.
            try:
                outputs = self.function(*_unflatten(arguments, tensors))
            finally:
                AS_TENSOR.reset(token)
            return _flatten(outputs)

        specs = [
            tf.TensorSpec([None], tf.float64),
            *(tf.TensorSpec(tensor.shape, tensor.dtype) for tensor in _flatten(arguments)),
        ]
        function = tf.function(flat_function, specs, jit_compile=True, autograph=False)
        traced = function.get_concrete_function()
        graph = _cached_equivalent(traced)
        structure = tf.nest.map_structure(lambda leaf: leaf if leaf is None else 0, outputs)
        return _Trace(graph, np.concatenate(numbers), structure, is_new=graph is traced)


def _flatten(structure: Any) -> list[Tensor]:
    """Lists, in order, those leaves of `structure` that are not None."""
    return [leaf for leaf in tf.nest.flatten(structure) if leaf is not None]


def _unflatten(structure: Any, tensors: Any) -> Any:
    """Puts the `tensors`, in order, in place of those leaves of `structure` that are not None."""
    remaining = iter(tensors)
    return tf.nest.map_structure(lambda leaf: leaf if leaf is None else next(remaining), structure)


def _cached_equivalent(function: Any) -> Any:
    """Returns the cached function with the same graph, or else caches and returns `function`."""
    if function.captured_inputs:  # The values of captured tensors are not part of the graph's hash.
        return function
    digest = _graph_digest(function.graph.as_graph_def())
    with _lock:
        _kept[digest] = _kept.pop(digest, function)
        while len(_kept) > MAX_CACHED_PROGRAMS:
            _kept.popitem(last=False)
        return _kept[digest]


def _graph_digest(graph: Any) -> bytes:
    """Hashes every operation of a `GraphDef`, which it modifies.

    TensorFlow gives a new name to each inner function, such as a loop's body, in every trace. So
    each such name is replaced by the hash of the function's contents, as in a Merkle tree.
    """
    library = {function.signature.name: function for function in graph.library.function}

    def hash_nodes(nodes: Any) -> bytes:
        digest = hashlib.sha256()
        for node in nodes:
            if "_gradient_op_type" in node.attr:  # This is a unique name that only tracing uses.
                del node.attr["_gradient_op_type"]
            for value in node.attr.values():
                for called in [value.func] if value.HasField("func") else value.list.func:
                    called.name = hash_function(called.name).hex()
            digest.update(node.SerializeToString(deterministic=True))
        return digest.digest()

    def hash_function(name: str) -> bytes:
        body = library[name]
        # An input that a loop's condition ignores has the function's unique name in its own.
        inputs = [
            "" if "___redundant" in argument.name else argument.name
            for argument in body.signature.input_arg
        ]
        outputs = [body.ret[argument.name] for argument in body.signature.output_arg]
        return hashlib.sha256(hash_nodes(body.node_def) + repr((inputs, outputs)).encode()).digest()

    return hash_nodes(graph.node)
