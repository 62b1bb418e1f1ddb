"""Views show the answer of any method: a solution with no gain, and a summary with few keys."""

import io
import re
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mfg_tf.base.records import Iteration
from mfg_tf.config.reading import read_config
from mfg_tf.results.solution import Solution
from mfg_tf.runs.driver import run_request
from mfg_tf.runs.summary import unjudged
from mfg_tf.storage.files import OutputFolder
from mfg_tf.views.progress import TerminalDisplay
from mfg_tf.views.report import build_report
from mfg_tf.views.solution_charts import overview, simulation_to_draw
from mfg_tf.views.sweep_results import write_sweep_results
from mfg_tf.views.tensorboard_events import TensorBoardWriter
from mfg_tf.views.text import closing_lines, inspection_lines

RECORD = Iteration(
    number=1,
    planned=1,
    stage=1,
    epsilon=0,
    sampling="exact",
    loss=0,
    cost=2.5,
    effective_sample_size=1,
    change=0,
    mean_gap=None,
    seconds=1,
    trajectories=0,
)


class WithoutGain(Solution):
    """Plays another solution's feedback, with only the methods that every solution must have."""

    def __init__(self, inner):
        self.inner = inner
        self.model = inner.model
        self.times = inner.times

    def control(self, *arguments):
        return self.inner.control(*arguments)

    def simulate(self, *arguments):
        return self.inner.simulate(*arguments)

    def moments(self, *arguments):
        return self.inner.moments(*arguments)

    def costs(self, *arguments):
        return self.inner.costs(*arguments)

    def arrays(self):
        return {}


def bare_summary(config):
    return unjudged("converged", [RECORD], config, []) | {"cost": 2.5}


def report_without_gain(name):
    result = run_request(name, None)
    result = result._replace(
        solution=WithoutGain(result.solution), summary=bare_summary(result.config)
    )
    page, images = build_report(result, name, pytest.fail)
    return page.decode(), list(images)


def test_the_report_draws_the_control_in_each_regime_in_place_of_a_gain():
    page, images = report_without_gain("crashes")
    population = ["Mean states", "Mean controls", "Regimes", "The players' spread"]
    assert images == [*population, "The control, in calm", "The control, in storm"]
    assert re.findall("<h2>(.*?)<", page) == ["The game", "The equilibrium", "Diagnostics"]
    assert "<th>cost</th><td>2.5" in page and "Its coefficients" not in page


def test_an_infinite_horizon_says_what_the_method_does_not_give():
    page, images = report_without_gain("industry")
    assert images[:2] == ["The control", "Mean states"]
    assert "gives no steady state" in page and "gives no impulse responses" in page


def test_a_plot_has_the_control_and_the_spread_of_the_players_who_have_states():
    linear = run_request("large_trader", None).solution
    solution = WithoutGain(linear)
    simulation = simulation_to_draw(solution)
    *_, spread, control = overview(solution, simulation).axes
    assert (control.get_xlabel(), control.get_title()) == ("position", "trade")
    variances = linear.linear.spreads(linear.times)[:, 1, 1]
    np.testing.assert_allclose(spread.lines[0].get_ydata() ** 2, variances, atol=1e-9)
    assert len(control.lines) == 4
    for line in control.lines:
        step = np.argmin(np.abs(linear.times - float(line.get_label().removeprefix("t = "))))
        slope, _ = np.polyfit(*line.get_data(), 1)
        assert slope == pytest.approx(-linear.linear.policy.gain[step, 1, 1], rel=1e-4)
        assert line.get_xdata().mean() == pytest.approx(simulation.means[step, :, 1].mean())


def test_the_terminal_needs_only_the_common_keys(capsys):
    summary = bare_summary(read_config("interbank"))
    assert closing_lines(summary)[0] == "converged after 1 iteration(s)"
    for lines in (closing_lines(summary), inspection_lines(summary)):
        assert "cost 2.5 (exact)" in [" ".join(line.split()) for line in lines]
    TerminalDisplay().show(RECORD, 0)
    assert "iteration 1/1  cost 2.5" in capsys.readouterr().out


def test_tensorboard_needs_only_the_common_keys(tmp_path):
    config = read_config("interbank")
    writer = TensorBoardWriter(OutputFolder(tmp_path), "events", config, [RECORD])
    writer.conclude(bare_summary(config), {})
    writer.close()
    tags = EventAccumulator(str(tmp_path / "events")).Reload().Tags()["tensors"]
    assert {"iteration/cost", "verdict/cost"} <= set(tags) and "terminal_mean" not in tags


def test_a_sweep_needs_only_the_common_keys(tmp_path):
    points = [SimpleNamespace(values={"game.horizon": 1}, seed=0, folder=tmp_path / "a" / "0")]
    table, failed = write_sweep_results(points, [bare_summary(read_config("interbank"))], tmp_path)
    printed = io.StringIO()
    Console(file=printed, width=100).print(table)
    assert failed == 0 and printed.getvalue().split()[-4:] == ["1", "1/1", "0", "2.5"]
