"""What a person reads: the report, the plot and the figures."""

import base64
import json
import re
import shutil
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import mfg_tf
from mfg_tf.config.reading import read_config, shipped_configs
from mfg_tf.model.reading import read_model
from mfg_tf.views.game import game_text
from mfg_tf.views.mathml import typeset
from mfg_tf.views.report import game_html
from mfg_tf.views.text import rounded
from tests.support.games import SMALL, equations, linear


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.headings = re.findall(r"<h[23]>(.*?)</h", text.replace("&#x27;", "'"))
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def report(config, workdir):
    mfg_tf.solve(config, workdir, overrides={"report": True})
    return Page((workdir / "report.html").read_text())


FEEDBACK = ["The feedback's gain", "The feedback's intercept", "Diagnostics"]


def test_the_report_leads_with_the_answer_and_keeps_text_as_text(tmp_path):
    game = equations(factors=["p"], definitions={"价格": "2 * p", "_gap": "E[x] < p"})["game"]
    own = {key: game.pop(key) for key in ("states", "controls", "private_noises", "dynamics")}
    own |= {key: game.pop(key) for key in ("running_cost", "terminal_cost")}
    game |= {"populations": {"<script>": own}, "dynamics": {"dp": "dW"}}
    page = report({"game": game, "time_steps": 5}, tmp_path / "<iframe src=x>")
    answers = ["Mean states", "Mean controls", "Factors", "Definitions", "The players' spread"]
    assert page.headings == ["The game", "The equilibrium", *answers, *FEEDBACK]
    assert page.text.index("converged") < page.text.index("<script>: a continuum")
    assert "<iframe src=x>" in page.text and "dx=u⋅dt+dB+0.5dW" in page.text
    assert page.tags.isdisjoint({"script", "iframe", "link"})


@pytest.mark.slow
def test_only_the_diagnostics_that_apply_are_shown(small_run, tmp_path):
    trained = report(SMALL, shutil.copytree(small_run, tmp_path / "trained")).headings
    assert trained[-4:] == [
        "Diagnostics",
        "Convergence",
        "Effective sample size",
        "The learnt gain",
    ]
    still = report(linear(1, sigma=0, epsilon=0), tmp_path / "still").headings
    assert still[2:] == ["Mean states", "Mean controls", *FEEDBACK]


@pytest.mark.parametrize(
    ("formula", "shown"),
    [
        ("a - (b - c) - (d * e)", "a−(b−c)−d⋅e"),
        ("(a + b) * -c * 2 * 3", "(a+b)⋅(−c)⋅2⋅3"),
        ("(-sigma_x)^2 + abs(lambda) <= Var[m[0]]", "(−σx)2+|λ|≤Var[m0]"),
        ("2 * 3 * A.T @ (v * w)", "2⋅3⋅A⊤@(v⋅w)"),
        ("2 * 1e-9^2", "2⋅(10−9)2"),
    ],
)
def test_a_formula_is_typeset_with_the_brackets_that_it_needs(formula, shown):
    assert Page(typeset(formula)).text == shown


@pytest.mark.parametrize("name", [name for name in shipped_configs() if "/" not in name])
def test_every_shipped_game_is_typeset(name):
    is_discrete_time = read_config(name).game.is_discrete_time
    html = game_html(read_model(read_config(name).game))
    formulas = "".join(re.findall(r"<math.*?</math>", html))
    assert ("∫∑"[is_discrete_time] in formulas) == (name != "mean_variance")  # It pays at the end.
    assert not re.search(r"[*^]", formulas)


def test_a_plot_has_a_named_fan_for_each_result():
    equilibrium = mfg_tf.solve(equations(definitions={"price": "1 - E[u]"}))
    figure = equilibrium.plot(paths=101, seed=2)
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["E[x]", "E[u]", "price", "Std among the players"]
    median = np.median(equilibrium.simulate(101, 2)["price"], axis=1)
    np.testing.assert_allclose(figure.axes[2].lines[-1].get_ydata(), median)


@pytest.mark.slow
def test_the_cost_curve_is_within_its_uncertainty_of_the_verdict():
    equilibrium = mfg_tf.solve("position_velocity", overrides={"iterations": 2})
    last, summary = equilibrium.history[-1], equilibrium.summary
    assert abs(last.cost - summary["cost"]) < 2 * last.cost_stderr < 0.05 * last.cost


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e9))
def test_a_value_ends_on_the_digit_of_its_error(number, stderr):
    assume(stderr >= 1e-10 * abs(number))
    text, error = rounded(number, stderr).split(" ± ")
    assert len(error.partition("e")[0].replace(".", "").strip("0")) == 1
    assert abs(float(text) - number) <= max(float(error) / 2, 1e-9 * abs(number)) * 1.01
    unit = 10 ** np.floor(np.log10(float(error)) + 1e-9)
    assert float(text) / unit == pytest.approx(round(float(text) / unit), abs=1e-3, rel=1e-12)


def test_a_name_that_the_font_lacks_is_left_to_the_browser(tmp_path):
    names = {"states": ["库存"], "dynamics": {"d库存": "u * dt + dB + dW"}}
    mfg_tf.solve(equations(**names, running_cost="u^2 + 库存^2", terminal_cost=0), tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    drawn = [
        base64.b64decode(encoded).decode()
        for encoded in re.findall(r'svg\+xml;base64,(.*?)"', page)
    ]
    assert any(re.search("<text[^>]*>[^<]*库存", picture) for picture in drawn)


def test_the_report_does_not_follow_the_users_style(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # No LaTeX.
    with matplotlib.rc_context({"text.usetex": True}):
        assert not mfg_tf.solve(linear(), tmp_path).summary["warnings"]
        assert matplotlib.rcParams["text.usetex"]
    assert "image/png" in (tmp_path / "report.html").read_text("utf-8")


def test_the_verdict_is_saved_before_the_pictures_and_outlives_them(tmp_path, monkeypatch):
    def saved():
        return json.loads((tmp_path / "summary.json").read_text())

    def fail(*_):
        raise RuntimeError(f"no ink, once {saved()['status']}")

    monkeypatch.setattr("mfg_tf.views.figures.png", fail)
    with pytest.warns(UserWarning, match="no pictures: RuntimeError: no ink, once converged"):
        mfg_tf.solve(linear(), tmp_path)
    assert "no ink" in saved()["warnings"][0]
    assert "no ink" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        ({"horizon": 2, "discount": 0.1}, "E[∫02e−0.1⋅t(running cost)dt+e−0.1⋅2(terminal cost)]"),
        ({"horizon": "infinite", "terminal_cost": 0}, "limT→∞1TE[∫0T(running cost)dt]"),
        ({"running_reward": "x"}, "E[∫01(running reward)dt+(− terminal cost)]"),
    ],
)
def test_the_objective_says_how_the_costs_add_up(keys, shown):
    text = Page(game_html(read_model(read_config(equations(**keys)).game))).text
    assert f"objective{shown}horizon" in text.replace("\xa0", " ")


def test_a_game_that_is_not_linear_quadratic_is_printed_and_typeset():
    config = equations(dynamics={"dx": "(u - x^3) * dt + dB + dW"}, running_cost="abs(u) + x^4")
    model = read_model(read_config(config).game)
    assert "dx = (u - x^3) * dt + dB + dW\n" in game_text(model, "")
    assert "running cost|u|+x4" in Page(game_html(model)).text


def test_a_black_box_is_named_and_has_no_costs():
    config = {"game": {"dim": 1, "sigma": 1, "black_box": {"python": "simulators:market"}}}
    model = read_model(read_config(config).game)
    for text in (game_text(model, ""), Page(game_html(model)).text):
        assert "simulators:market" in text and "running cost" not in text
