"""The coefficients that were found in a game's equations, so that its author can check them."""

from collections.abc import Iterator

from mfg_tf.euler.problem import Problem
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell, spell_numbers
from mfg_tf.quadratic.pieces import Variables

_STANDARD_FORM = (
    "dx = (A x + B α + b) dt + Σ dB + E dW",
    "running cost  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + terms that a player cannot change",
    "terminal cost = ½ xᵀG x + gᵀx + terms that a player cannot change",
)


def coefficient_lines(problem: Problem) -> list[str]:
    game, names, motions = problem.form, problem.form.symbols, problem.form.motions
    vectors = {"x": names.states | names.factors, "α": names.controls, "dB": names.private_noises}
    running, terminal = (
        {name: slope for cost in costs for name, slope in cost.slopes.items()}
        for costs in (game.running, game.terminal)
    )
    couplings: dict[str, dict[str, Formula]] = {
        "b": {name: motion.drift for name, motion in motions.items()},
        "E dW": {name: motion.common_noise for name, motion in motions.items()},
        "f": {name: running[name] for name in names.states},
        "u": {name: running[name] for name in names.controls},
        "g": terminal,
    }
    if game.needs_joint_moments:
        couplings["Σ dB"] = {name: motion.private_noise for name, motion in motions.items()}
    return [
        *_STANDARD_FORM,
        *[f"these are in the regime {one.names[one.first]}" for one in [game.chain] if one],
        *["a jump's mean is in the drift, and what is left is a noise of unit variance"]
        * game.has_jumps,
        *["the private noise multiplies, and is priced into the costs"] * bool(game.scaled_noises),
        *["in periods, dx is x' − x, and dt is 1"] * game.is_discrete_time,
        *["a cost is minus the reward"] * any(one.has_reward for one in game.populations),
        ", ".join(f"{symbol} = ({_listed(one)})" for symbol, one in vectors.items() if one),
        *_matrices(problem),
        *(
            f"{symbol} for {name} = {spell(formula)}"
            for symbol, parts in couplings.items()
            for name, formula in parts.items()
        ),
        *["f, u and g hold the means fixed. Whoever moves them adds the derivatives in them."]
        * (game.objective == "social" or bool(game.strategic_reason)),
        *["A major player's states and controls are means, so its terms are not in the matrices."]
        * any(one.players == 1 for one in game.populations),
    ]


def _listed(variables: Variables) -> str:
    return ", ".join(name + f"[:{one.size}]" * bool(one.shape) for name, one in variables.items())


def _matrices(problem: Problem) -> Iterator[str]:
    """One that varies is shown at the first, middle and last steps."""
    matrices, n = problem.form.matrices(problem.times[:-1]), problem.form.n_player_controls
    own = matrices._replace(B=matrices.B[..., :n], L=matrices.L[:, :n], N=matrices.N[:, :n, :n])
    for symbol, series in own._asdict().items():
        steps = sorted({0, len(series) // 2, len(series) - 1})
        shown = (f"{spell_numbers(series[k])} at t = {problem.times[k]:.4g}" for k in steps)
        text = spell_numbers(series[0]) if (series == series[0]).all() else ", ".join(shown)
        yield f"{symbol.replace('Sigma', 'Σ')} = {text}"
