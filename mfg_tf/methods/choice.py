"""The one list of methods, and the choice among them."""

from mfg_tf.base.errors import InputError
from mfg_tf.methods.learnt import BlackBoxMethod, LearntMethod
from mfg_tf.methods.protocol import Method, Task
from mfg_tf.methods.untrained import ExactMethod, PathMethod

METHODS: list[Method] = [ExactMethod(), PathMethod(), LearntMethod(), BlackBoxMethod()]
"""A game goes to the first of these that has no objection to it."""


def method_for(task: Task) -> Method:
    """Returns the method that a saved run names, or else the first that takes the task."""
    if name := task.facts.get("method"):
        return method_named(name)
    objections, refusals = [], []
    for method in METHODS:
        try:
            objection = method.objection(task)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        if objection is None:
            return method
        objections.append(f"for the {method.name} method, {objection}")
    if refusals:  # A refusal quotes the term at fault, so it says more than the objections do.
        raise refusals[0]
    raise InputError(f"no method takes this game: {'; '.join(objections)}")


def method_named(name: str) -> Method:
    """Returns the method whose tag is `name`."""
    for method in METHODS:
        if method.name == name:
            return method
    raise InputError(
        f"this run was solved by the method {name!r}, which this mfg_tf lacks; upgrade mfg_tf"
    )
