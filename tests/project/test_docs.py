"""The manual: its code runs, its figures hold, and what is generated is up to date."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import mfg_tf
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.reference import solve_grid
from scripts.config_reference import PAGE, updated
from scripts.gallery import page as gallery
from scripts.gallery import pictures
from scripts.gallery.entries import ENTRIES
from scripts.reproduce.high_dimension import sparse_theta
from tests.support.games import error_against, linear, problem_of

ROOT = Path(__file__).parents[2]


TRAINED = {
    "storage",
    "commodity",
    "quickstart",
    "selection",
    "vanishing_noise",
    "flocking",
    "position_velocity",
}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run_page(page):
    """Its blocks in turn: YAML is saved as game.yaml and planned, and all else is run."""
    variables = {"__name__": "page"}
    for kind, code in blocks(page):
        if kind == "yaml":
            Path("game.yaml").write_text(code, "utf-8")
            problem_of("game.yaml")
        elif kind == "python":
            exec(code, variables)
        else:
            assert kind == "console"
            for line in code.replace("\\\n", "").splitlines():
                run_line(shlex.split(line.removeprefix("$ "), comments=True))
    return SimpleNamespace(**variables)


def run_line(words):
    """`make` only plans its targets, since they run these tests, and the quickstart."""
    start = {"mfg-tf": [sys.executable, "-m", "mfg_tf"], "make": ["make", "-n", "-C", ROOT]}
    result = subprocess.run([*start[words[0]], *words[1:]], capture_output=True, text=True)
    assert result.returncode == 0 and "not_converged" not in result.stdout, result.stderr


def readme(page):
    assert page.equilibrium.moments([4])["price", "mean"].item() == pytest.approx(1, abs=0.01)


def tutorial(page):
    assert page.equilibrium.summary["status"] == "converged" and page.relative_error < 0.03
    assert Path("prices.png").exists()


def games(page):
    assert page.industry.policy().loc["invest"].tolist() == pytest.approx(
        [0, -0.135, 0.271, 3.84], abs=0.005
    )
    assert page.firms.policy().loc["q"].round(3).tolist() == [0.867, -1.205]
    assert round(page.firms.summary["mean_field_gap"], 2) == 0.32
    assert page.market.policy(0).loc["price"].round(3).tolist() == [0, -10, -1.839]
    assert page.stormy[-1].mean() == pytest.approx(0.3 / 1.1, abs=0.05)
    assert round(page.result.ratio, 2) == 1.04
    known = linear(sigma=0.2, epsilon=0.5, terminal_cost={"state": 1, "mean_field": "tanh(m) - 1"})
    assert error_against(solve_grid(known), page.depots) < 0.08


def python(page):
    np.testing.assert_allclose(page.fit.x, [0.3, 0.25], rtol=0.05)
    assert page.equilibrium.summary["status"] == "converged"


def results(page):
    expected = mfg_tf.load("runs/banks").control(3, [[0.1]], [[0.5]])
    np.testing.assert_allclose(page.borrowed, expected, rtol=1e-5)


def dynare(page):
    """What QuantEcon's nnash returns."""
    np.testing.assert_allclose(page.F, [-0.668466, 0.295125, 0.075847], atol=1e-6)


def runs(page):
    assert Path("runs/lending/sweep.csv").exists()


def solvers(page):
    assert mfg_tf.load("runs/tilted").config.method == "best_response"


def config(page):
    """Its commands solve nothing, and claim only that they run."""


CLAIMS = {
    claim.__name__: claim
    for claim in (readme, tutorial, games, python, results, dynare, runs, solvers, config)
}


def test_every_page_with_code_has_its_claims_and_every_claim_its_page():
    assert {page.stem.lower() for page in PAGES if blocks(page)} == set(CLAIMS)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_every_code_block_runs_and_gives_what_its_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CLAIMS[page.stem.lower()](run_page(page))


def test_the_gallery_has_every_shipped_game_as_its_config_has_it():
    assert set(ENTRIES) == {name for name in shipped_configs() if "/" not in name}
    assert gallery.PAGE.read_text("utf-8") == gallery.page(), "run: make docs"


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_the_gallerys_script_draws_each_game_and_meets_its_closed_form(name):
    """A game that trains does so briefly."""
    overrides = {"iterations": 1, "continuation": False} if name in TRAINED else {}
    figure = pictures.game(name, overrides)
    assert all(panel.lines or panel.patches for panel in figure.axes)


def test_the_readmes_picture_is_of_its_game():
    assert "price" in [panel.get_title() for panel in pictures.readme().axes]


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_progress_verdict_and_plot(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(ROOT / "docs" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    _, solved, plotted, followed, used = (cell.outputs for cell in notebook.cells[1::2])
    bar, verdict = (output.data["text/html"] for output in solved if "data" in output)
    assert re.match(r'<progress value="(\d+)" max="\1">', bar)
    assert ">converged<" in verdict and "<th>residual</th>" in verdict
    assert "image/png" in plotted[-1].data and "image/png" in followed[-1].data
    assert used[0].data["text/plain"].startswith("array([[-")  # It sells while demand is high.


def test_the_config_reference_follows_the_schema():
    assert PAGE.read_text() == updated(PAGE.read_text()), "run: python -m scripts.config_reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*?)(?:\(.*\))?$", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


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
