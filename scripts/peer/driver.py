"""Solves the stiff systemic-risk game with mean-field-tools. It runs in the peer's own venv.

usage: driver.py ITERATIONS OUTPUT.npz

After each Picard iteration it saves its control, its states and the common noise on some of its
own training paths. The two volatility networks are not trained, since the control ignores them.
The sizes of the others are those of its own example, and their learning rate is annealed.
"""

import sys
import time
from typing import Any

import numpy as np
import torch
from mean_field_tools.deep_bsde import filtration, forward_backward_sde, measure_flow
from mean_field_tools.deep_bsde.function_approximator import FunctionApproximator

A, Q, E, C, RHO, START_STD = 2.0, 1.0, 10.0, 0.1, 0.3, 2.0
PATHS, STEPS, KEPT = 10_000, 100, 500
NETWORK = {"number_of_layers": 2, "number_of_nodes": 18, "optimizer": torch.optim.Adam}


class CostateOnly(forward_backward_sde.CommonNoiseBackwardSDE):
    def solve_for_z(self, *_: Any) -> None:
        pass


def training() -> dict[str, Any]:
    sizes = {"batch_size": 512, "number_of_iterations": 250, "number_of_batches": 250}
    return {"training_strategy_args": sizes}


def main(iterations: int, output: str) -> None:
    world = filtration.CommonNoiseFiltration(1, torch.linspace(0, 1, STEPS + 1), PATHS, RHO, seed=0)
    starts = START_STD * torch.randn(PATHS // 2, 1, 1)

    def gap(state: Any) -> Any:
        return state.forward_process - state.forward_mean_field

    forward = forward_backward_sde.NumericalForwardSDE(
        world,
        torch.cat([starts, -starts]),
        drift=lambda state: -(A + Q) * gap(state) - state.backward_process,
        volatility=lambda state: torch.ones_like(state.time_process),
    )
    backward = CostateOnly(
        lambda state: C * gap(state)[:, -1],
        world,
        ["time_process", "forward_process", "common_noise"],
        drift=lambda state: (E - Q**2) * gap(state) - (A + Q) * state.backward_process,
    )
    backward.initialize_approximator(approximator=FunctionApproximator(3, 1, **NETWORK))
    backward.initialize_z_approximator()
    flow = measure_flow.CommonNoiseMeasureFlow(world)
    flow.initialize_approximator(nn_args=NETWORK, training_args=training())
    saved: dict[str, list[Any]] = {"seconds": [], "controls": [], "gaps": []}
    started = time.perf_counter()

    def save() -> None:
        rate = 5e-3 * 0.03 ** (len(saved["seconds"]) / iterations)
        for network in (backward.y_approximator, flow.mean_approximator):
            network.sgd_parameters["optimizer_params"] = {"lr": rate}
        saved["seconds"].append(time.perf_counter() - started)
        controls = -Q * gap(world) - world.backward_process
        saved["controls"].append(controls[:KEPT, :-1, 0].T.numpy())
        saved["gaps"].append(
            (world.forward_process - RHO * world.common_noise)[:KEPT, :-1, 0].T.numpy()
        )
        np.savez(
            output, allow_pickle=False, **{name: np.array(rows) for name, rows in saved.items()}
        )

    solver = forward_backward_sde.ForwardBackwardSDE(world, forward, backward, flow, lambda _: 0.5)
    solver.backward_solve(iterations, approximator_args=training(), end_of_iteration_callback=save)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
