"""The old signature of `identity.check_saved_functions`."""  # REMOVE

from mfg_tf.euler.problem import Problem
from mfg_tf.runs import identity
from mfg_tf.runs.folder import RunFolder


def check_saved_functions(problem: Problem, folder: RunFolder) -> None:  # REMOVE
    form = problem.form
    sources = [term.source for term in form.python_terms] + ([form.box] if form.box else [])
    config = folder.config(trusted=all(source.trusted for source in sources))
    identity.check_saved_functions(config, form.model, folder)
