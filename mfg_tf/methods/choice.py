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
    reasons = []
    refusal = None
    for method in METHODS:
        try:
            objection = method.objection(task)
        except InputError as error:
            refusal = refusal or error
            continue
        if objection is None:
            return method_named(method.name)
        reasons.append(f"for the {method.name} method, {objection}")
    if refusal and not reasons:  # Methods that share a reduction share its refusal.
        raise refusal
    if refusal:
        reasons.append(f"for the others, {refusal}")
    raise InputError(f"no method takes this game: {'; '.join(reasons)}")


def method_named(name: str) -> Method:
    """Returns the method whose tag is `name`."""
    named = [method for method in METHODS if method.name == name]
    if len(named) > 1:
        raise InputError(f"two methods in the list are named {name!r}; rename the new one")
    if not named:
        raise InputError(
            f"this run was solved by the method {name!r}, which is not in this mfg_tf's list; "
            "upgrade mfg_tf, or add that method to the list"
        )
    return named[0]
