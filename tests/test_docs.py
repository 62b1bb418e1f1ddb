import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from mfg_tf.config.documents import parse_document
from mfg_tf.config.reading import read_config
from scripts.config_reference import PAGE, updated
from scripts.reproduce.high_dimension import sparse_theta
from tests.games import problem_of

ROOT = Path(__file__).parents[1]


def run_page(name, folder, monkeypatch):
    """Saves the page's YAML as game.yaml, runs its Python, and returns the variables."""
    monkeypatch.chdir(folder)
    blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / name).read_text(), re.DOTALL)
    Path("game.yaml").write_text(next((code for kind, code in blocks if kind == "yaml"), ""))
    exec(
        "\n".join(code for kind, code in blocks if kind == "python"),
        variables := {"__name__": "page"},
    )
    return variables


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    variables = run_page("tutorial.md", tmp_path, monkeypatch)
    assert variables["equilibrium"].summary["status"] == "converged"
    assert variables["relative_error"] < 0.03
    assert (tmp_path / "prices.png").exists()


@pytest.mark.parametrize("page", ["README.md", "docs/equations.md", "docs/games.md"])
def test_a_pages_game_is_in_the_class(page):
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert problem_of(parse_document(text, page)).steps > 10


def test_the_populations_example_runs_and_is_the_shipped_game(tmp_path, monkeypatch):
    variables = run_page("populations.md", tmp_path, monkeypatch)
    assert read_config("game.yaml") == read_config("liquidation")
    assert variables["costs"]["funds"] > 0 > variables["costs"]["dealers"]
    assert variables["position"].min() < min(-0.3, 2 * variables["position"][-1])


def test_the_example_for_ever_runs(tmp_path, monkeypatch):
    variables = run_page("time.md", tmp_path, monkeypatch)
    np.testing.assert_allclose(
        variables["policy"].loc["invest"], [0, -0.135, 0.271, 3.84], atol=0.005
    )
    assert variables["paths"]["price"].shape == (201, 1000)


def test_the_example_of_a_few_players_runs(tmp_path, monkeypatch):
    variables = run_page("players.md", tmp_path, monkeypatch)
    assert variables["policy"].loc["q"].round(3).tolist() == [0.867, -1.205]
    assert round(variables["gap"], 2) == 0.32
    assert variables["table"]["mean_field_gap"].iloc[:3].is_monotonic_decreasing


def test_the_example_of_a_market_runs(tmp_path, monkeypatch):
    variables = run_page("prices.md", tmp_path, monkeypatch)
    assert variables["policy"].round(3).tolist() == [0, -10, -1.839]


def test_the_example_of_other_noise_runs(tmp_path, monkeypatch):
    variables = run_page("noise.md", tmp_path, monkeypatch)
    assert variables["actions"]["u"].tolist() == pytest.approx(
        [variables[one].to_numpy().sum() for one in ("calm", "storm")]
    )
    assert variables["stormy"][-1].mean() == pytest.approx(0.3 / 1.1, abs=0.05)


def test_the_planners_example_runs(tmp_path, monkeypatch):
    variables = run_page("planner.md", tmp_path, monkeypatch)
    assert round(variables["result"].ratio, 2) == 1.04
    assert variables["selfish"].mean() > variables["planned"].mean()


@pytest.mark.slow
def test_the_calibration_example_recovers_its_parameters(tmp_path, monkeypatch):
    variables = run_page("calibration.md", tmp_path, monkeypatch)
    np.testing.assert_allclose(variables["fit"].x, [0.3, 0.25], rtol=0.05)


@pytest.mark.slow
def test_the_black_box_example_runs(tmp_path, monkeypatch):
    variables = run_page("black-box.md", tmp_path, monkeypatch)
    assert variables["relative_error"] < 0.08


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_progress_verdict_and_plot(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    _, solved, plotted, followed, used = (one.outputs for one in notebook.cells[1::2])
    bar, verdict = (output.data["text/html"] for output in solved if "data" in output)
    assert re.match(r'<progress value="(\d+)" max="\1">', bar)
    assert ">converged<" in verdict and "<th>residual</th>" in verdict
    assert "image/png" in plotted[-1].data and "image/png" in followed[-1].data
    assert used[0].data["text/plain"].startswith("array([[-")  # It sells while demand is high.


def test_the_affine_example_runs(tmp_path, monkeypatch):
    variables = run_page("affine.md", tmp_path, monkeypatch)
    assert variables["equilibrium"].policy(0.5).iloc[0].round(2).tolist() == [-1.21, 1.21, 0]
    assert variables["table"]["cost"].is_monotonic_decreasing


def test_the_config_reference_follows_the_schema():
    assert PAGE.read_text() == updated(PAGE.read_text()), "run: python -m scripts.config_reference"


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([\w/-]+\.\w+)[)#]", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_shipped_matrices_are_what_their_configs_say():
    for dim in (12, 20, 100):
        expected = np.fromfunction(lambda i, j: i + j + 2, [dim, dim]) / (2 * dim)
        np.testing.assert_array_equal(
            read_config(f"accurate/dense_{dim}").game.parameters["theta"], expected
        )
    for name in ("full_rank_8", "full_rank_32", "full_rank_100", "pairs_24"):
        rotation = read_config(f"benchmarks/{name}").game.parameters["U"]
        np.testing.assert_allclose(rotation @ rotation.T, np.eye(len(rotation)), atol=1e-12)
    for dim in (12, 24):
        np.testing.assert_array_equal(
            read_config(f"benchmarks/sparse_{dim}").game.parameters["theta"], sparse_theta(dim)
        )
