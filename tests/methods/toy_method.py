"""A toy method, which shows all that a new method has to provide. Its feedback has no gain.

It solves a game of one period, with one state, one control and any running cost. Each player of a
sample of the population minimises that cost given the mean control, which is then averaged again.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import bracket_minimum, find_minimum

from mfg_tf.base.records import Stop
from mfg_tf.methods.protocol import Answer, Method, Plan
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.results.solution import SamplePaths, Solution
from mfg_tf.verdict.figures import Verdict

PLAYERS = 4000


def evaluate(vector, t, means, states, controls, mean_controls):
    """Evaluates formulas for players `[paths, players, 1]`, given the means `[paths, 1]`."""
    return vector(
        np.full(len(states), float(t)),
        np.broadcast_to(means[:, None], states.shape),
        states=states,
        controls=controls,
        mean_controls=mean_controls[:, None],
    )


def running_costs(model, states, controls, mean_control):
    arguments = states.reshape(1, -1, 1), controls.reshape(1, -1, 1), np.array([[mean_control]])
    return evaluate(model.running_costs, 0, model.initial.mean[None], *arguments).ravel()


def best_responses(model, states, mean_control):
    def costs(controls, states):
        return running_costs(model, states, controls, mean_control)

    bracket = bracket_minimum(costs, np.zeros_like(states), args=(states,)).bracket
    return find_minimum(costs, bracket, args=(states,)).x


def sample_of_players(model, seed):
    return np.sort(model.initial.draw(np.random.default_rng(seed), PLAYERS).ravel())


class TableSolution(Solution):
    """The control at each state of a sample, and linear interpolation between them."""

    def __init__(self, model, states, controls):
        self.model = model
        self.times = np.array([0.0, 1.0])
        self.states = states
        self.controls = controls

    def control(self, t, states, means, regime):
        return np.interp(states, self.states, self.controls)

    def simulate(self, times, noise, start, players):
        model, (count,) = self.model, players
        mean_control = np.full([noise.paths, 1], self.controls.mean())
        (private,), (common,) = model.channels(is_common=False), model.channels(is_common=True)

        def transition(step, state, noise):
            means, states = state
            at = step, means, states, self.control(step, states, means, 0), mean_control
            at_means = step, means, means[:, None], mean_control[:, None], mean_control
            shock = evaluate(common, *at_means) * noise.common_normals(step, 1)[:, None]
            own_shock = evaluate(private, *at) * noise.normals(count, 1)
            return (
                means + (evaluate(model.drift, *at_means) + shock)[:, 0],
                states + evaluate(model.drift, *at) + shock + own_shock,
            )

        first_means = np.tile(model.initial.mean if start is None else start, [noise.paths, 1])
        first_states = model.initial.draw(noise.rng, noise.paths * count)
        first = first_means, first_states.reshape(noise.paths, count, 1)
        means, states = simulate_paths(first, transition, noise, keep=times.astype(int))
        controls = self.control(0, first[1][None], means, 0)  # At the horizon, the last ones hold.
        return SamplePaths(
            means,
            np.broadcast_to(mean_control, means.shape),
            np.zeros(means.shape[:2], int),
            states,
            np.repeat(controls, len(times), axis=0),
        )

    def moments(self, quantities, times):
        sample = self.simulate(times, Noise(np.random.default_rng(0), 400), None, [400])
        rows = []
        for t, means, mean_controls, _, states, controls in zip(times, *sample[:5], strict=True):
            at = t, means, states, controls, mean_controls
            values = np.concatenate([evaluate(formula, *at) for (formula,) in quantities], axis=-1)
            averages, variances = values.mean(axis=1), values.var(axis=1)
            rows.append(
                [averages.mean(axis=0), averages.std(axis=0), variances.mean(axis=0) ** 0.5]
            )
        return np.swapaxes(rows, 1, 2)

    def costs(self, seed, effort):
        costs = running_costs(self.model, self.states, self.controls, self.controls.mean())
        return np.array([[costs.mean()]])

    def arrays(self):
        return {"states": self.states, "controls": self.controls}


@dataclass
class ToyMethod(Method):
    """Damped best responses. So few `iterations` as 1 leave it short of the equilibrium."""

    iterations: int = 30
    name = "toy"

    def objection(self, task):
        model = task.model
        if not (model.is_discrete_time and model.horizon.end == 1 and model.terminal_costs.is_zero):
            return "the game has more than one decision"
        if model.objective == "social" or task.config.method or task.config.reference != "none":
            return "it finds only a Nash equilibrium, and by its own means"
        return None if model.dim == model.controls == 1 else "the game is too large"

    def plan(self, task, hardware):
        return Plan(method=self, model=task.model, config=task.config, summary="best responses")

    def solve(self, plan, run):
        states, mean_control = sample_of_players(plan.model, plan.config.seed), 0.0
        for _ in range(self.iterations):
            run.heartbeat()
            controls = best_responses(plan.model, states, mean_control)
            mean_control = (mean_control + controls.mean()) / 2
        stop = Stop(f"it has made {self.iterations} best responses")
        return Answer(TableSolution(plan.model, states, controls), stop)

    def load(self, plan, arrays):
        return TableSolution(plan.model, arrays["states"], arrays["controls"])

    def judge(self, solution, judging):
        model, states, controls = solution.model, solution.states, solution.controls
        best = best_responses(model, states, controls.mean())
        cost = solution.costs(judging.seed, judging.effort).item()
        least_cost = running_costs(model, states, best, controls.mean()).mean()
        error = np.linalg.norm(best - controls) / np.linalg.norm(best)
        return Verdict.of(cost, cost - least_cost, error)
