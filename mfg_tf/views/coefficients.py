"""A printout of a game's linear-quadratic standard form, so that its author can check it.

It lists the matrices and the coupling terms that were extracted from the game's equations. The
printout begins with the equations that define its symbols.
"""

from collections.abc import Iterator

from mfg_tf.euler.problem import Problem
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell, spell_numbers
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Variables

_STANDARD_FORM = (
    "dx = (A x + B α + b) dt + Σ dB + E dW",
    "running cost  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + terms that a player cannot change",
    "terminal cost = ½ xᵀG x + gᵀx + terms that a player cannot change",
)


def coefficient_lines(problem: Problem) -> list[str]:
    """Returns the standard form, its conventions, and this game's value of each term."""
    form = problem.form
    lines = [
        *_STANDARD_FORM,
        *_conventions(form),
        _variable_line(form),
        *_matrix_lines(problem),
        *_coupling_lines(form),
    ]
    if form.objective == "social" or form.strategic_reason:
        lines.append(
            "f, u and g hold the means fixed. Whoever moves them adds the derivatives in them."
        )
    if any(population.players == 1 for population in form.populations):
        lines.append(
            "A major player's states and controls are means, so its terms are not in the matrices."
        )
    return lines


def _conventions(form: Form) -> Iterator[str]:
    """Explains each way in which the standard form differs from what the author wrote."""
    if form.chain:
        yield f"these are in the regime {form.chain.names[form.chain.first]}"
    if form.has_jumps:
        yield "a jump's mean is in the drift, and what is left is a noise of unit variance"
    if form.scaled_noises:
        yield "the private noise is multiplicative, and its effect is included in the costs"
    if form.is_discrete_time:
        yield "in discrete time, dx is x' − x, and dt is 1"
    if any(population.has_reward for population in form.populations):
        yield "a cost is minus the reward"


def _variable_line(form: Form) -> str:
    """Says which of the user's variables are stacked in x, α and dB."""
    names = form.symbols
    vectors = {"x": names.states | names.factors, "α": names.controls, "dB": names.private_noises}
    return ", ".join(
        f"{symbol} = ({_listed(variables)})" for symbol, variables in vectors.items() if variables
    )


def _listed(variables: Variables) -> str:
    return ", ".join(
        f"{name}[:{variable.size}]" if variable.shape else name
        for name, variable in variables.items()
    )


def _matrix_lines(problem: Problem) -> Iterator[str]:
    """Yields a line for each matrix. One that varies is shown at three steps, first to last."""
    matrices = problem.form.matrices(problem.times[:-1])
    n = problem.form.n_player_controls  # The later controls stand for prices, and are not shown.
    matrices = matrices._replace(
        B=matrices.B[..., :n], L=matrices.L[:, :n], N=matrices.N[:, :n, :n]
    )
    for symbol, values in matrices._asdict().items():
        if (values == values[0]).all():
            text = spell_numbers(values[0])
        else:
            text = ", ".join(
                f"{spell_numbers(values[step])} at t = {problem.times[step]:.4g}"
                for step in sorted({0, len(values) // 2, len(values) - 1})
            )
        yield f"{symbol.replace('Sigma', 'Σ')} = {text}"


def _coupling_lines(form: Form) -> Iterator[str]:
    """Yields a line for each variable's part of the terms that may depend on the population."""
    running, terminal = (
        {name: slope for cost in costs for name, slope in cost.slopes.items()}
        for costs in (form.running, form.terminal)
    )
    couplings: dict[str, dict[str, Formula]] = {
        "b": {name: motion.drift for name, motion in form.motions.items()},
        "E dW": {name: motion.common_noise for name, motion in form.motions.items()},
        "f": {name: running[name] for name in form.symbols.states},
        "u": {name: running[name] for name in form.symbols.controls},
        "g": terminal,
    }
    if form.needs_joint_moments:
        couplings["Σ dB"] = {name: motion.private_noise for name, motion in form.motions.items()}
    for symbol, parts in couplings.items():
        for name, formula in parts.items():
            yield f"{symbol} for {name} = {spell(formula)}"
