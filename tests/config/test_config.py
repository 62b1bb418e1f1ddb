"""Reading a config as people save it, refusing a wrong one, and writing it out again."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.reading import parse_overrides, read_config, shipped_configs
from mfg_tf.config.writing import config_files, config_text, fingerprint
from mfg_tf.learning.planning.defaults import make_plan
from mfg_tf.runs.job import match_job
from tests.support.files import parameter
from tests.support.games import SPARE_PARAMETERS, equations, linear, problem_of
from tests.support.processes import python

TEXT = """\
game:
  dim: 2
  epsilon: 1e-2
  sigma: "0.5"
  parameters: {κ: 2, no: 010}
  terminal_cost:
    state: 1
    mean_field: [max(t, κ), no]
time_steps: "30"
paths: 4e5
estimator: Corrected
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_yaml_as_people_save_it(tmp_path, encoding, newline):
    (path := tmp_path / "mon jeu é.yaml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    config, problem = read_config(path), problem_of(path)
    assert (config.time_steps, config.paths, config.estimator) == (30, 400_000, "corrected")
    assert (problem.epsilon, problem.sigma) == (0.01, 0.5)
    assert problem.couplings.terminal(np.ones(1), np.zeros([1, 1, 2]), None).tolist() == [[[2, 10]]]


def test_json_with_tabs(tmp_path):
    (path := tmp_path / "game.json").write_text(json.dumps(linear(), indent="\t"))
    assert fingerprint(read_config(path)) == fingerprint(read_config(linear()))


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]\n" for i in range(1, 12))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TEXT + "paths: 3\n", "line 12: the key 'paths' is repeated"),
        ('{"game": 1, "game": 2}', "repeated"),
        ("game: {terminal_cost: {mean_field: max(m, state: 1}}", "in quotes"),
        ("game:\n  f: [[1, 2] @ m, 1]", "line 2.*in quotes"),
        ("game:\n\tdim: 1", "not tabs"),
        ("game: {é: 1}".encode("cp1252"), "save it as UTF-8"),
        (BOMB, "aliases expand"),
        ("a: &a [*a]", "nested deeper"),
        ("[" * 2000, "nested deeper"),
        ("#" * 1_000_001, "over the limit"),
        ("", "needs the key game"),
    ],
    ids=range(11),
)
def test_an_ambiguous_file_is_refused_with_its_cause(tmp_path, data, cause):
    (path := tmp_path / "game.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
    with pytest.raises(InputError, match=cause):
        read_config(path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("game.epsilom=1", "game.epsilom = 1: unknown key; did you mean 'epsilon'"),
        ("learning_rate=1", "did you mean 'adam.learning_rate'"),
        ("time_steps=2.5", "time_steps = 2.5: must be a valid integer"),
        ("time_steps=true", "write a number"),
        ("sampling=fast", "sampling = 'fast': must be 'auto', 'weighted' or 'direct'"),
        ("game.sigma=-1", "game.sigma = -1: must be one number, and not negative"),
        ("game.sigma=", "game.sigma = None"),
        ("game.sigma=m", "only in a mean_field"),
        ("game.terminal_cost.state=[[1, 2, 3]]", "is 1 × 3 but must be any × 2"),
        ("game.terminal_cost.mean_field=[1, 2, 3]", "give it 2 component"),
        ("game.terminal_cost.mean_field=log(m)", r"mean_field is not finite at t = 1, m = \["),
        ("game.initial={mean: 1}", "set distribution: normal"),
        ("game.initial={distribution: normal, covariance: [[1, 2], [2, 1]]}", "semidefinite"),
        ("game.parameters.m=1", "not m, t or pi"),
        ("game.parameters.a={file: nothing.csv}", "game.parameters.a.file: .*no such file"),
        ("game.drift.control=2;estimator=exploration", "needs drift.control to be the identity"),
        ("game.sigma=0;algorithm=2", "needs game.sigma above 0"),
        ("continuation=[2, 3]", "must fall"),
        (
            "game.dim=40;game.terminal_cost.mean_field=cos(m);model.degree=6",
            "model.degree = 6: .*terms",
        ),
        ("sampling=weighted;paths=1e9", "GB.*lower paths"),
        ("population=particles;players=1e7", "GB.*lower players"),
        ("adam.steps=1e12", "GB.*lower adam.steps"),
        ("chosen=3", "only a run writes this"),
        ("start_from=nowhere", "holds no saved run"),
    ],
)
@SPARE_PARAMETERS
def test_a_bad_setting_is_named_with_its_fix(settings, message):
    with pytest.raises(InputError, match=message) as error:
        match_job(read_config("quickstart", parse_overrides(settings.split(";"))), None)
    assert "\n" not in str(error.value)


def test_a_config_is_checked_and_resolved_without_tensorflow():
    script = (
        "import sys, mfg_tf.train as train;"
        "train.match_job(train.read_request('quickstart'), None);"
        "print('tensorflow' in sys.modules)"
    )
    assert python("-c", script, check=True).stdout == "False\n"


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0.25,1000\n",
        "\ufeffa;b\r\n\r\n1,5;-2\r\n0,25;1E3\r\n;\r\n",
        'sep=,\n"1,5","-2"\n"0,25","1000"',
        "   1.5000000e+00  -2.0000000e+00\n   2.5000000e-01   1.0000000e+03\n",
        "My matrix, v2\n\tx\ty\nx\t1.5\t−2\ny\t.25\t1000\n",
        ",0,1\n0,1.5,-2\n1,0.25,1000\n",
        "a,b,note\n1.5,-2,checked\n0.25,1000,\n",
        "# from savetxt\n1.5, -2,\n0.25, 1000,\n",
    ],
)
def test_a_matrix_as_programs_write_it(tmp_path, text):
    (path := tmp_path / "théta 1.csv").write_bytes(text.encode())
    assert parameter(path).tolist() == [[1.5, -2], [0.25, 1000]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n", "line 2 has 1 numbers where line 1 has 2"),
        ("1,x\n3,4\n", "line 1: 'x'"),
        ("NaN,NaN\n3,4\n", "line 1: 'NaN'"),
        ("1,,2\n3,4,5\n", "line 1: ''"),
        ("1,234\t2\n3\t4\n", "decimals or thousands"),
        ("1.234,5;2\n3;4\n", "line 1: '1.234,5' has a thousands separator"),
        ("1.5;2\n3,5;4\n", "'1.5' on line 1 and '3,5' on line 2 mix commas and points"),
        ("0,1\n1,2\n3,4\n", "may be a header"),
        ("a,b\n", "no numbers"),
        ("a,b,c\n1,2,\n3,4,\n", "column 'c' has no numbers"),
    ],
)
def test_an_ambiguous_matrix_is_refused(tmp_path, text, cause):
    (path := tmp_path / "theta.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        parameter(path)


def test_a_pickled_array_is_refused(tmp_path):
    np.save(path := tmp_path / "theta.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(InputError, match=r"not a \.npy array of numbers"):
        parameter(path)


NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**9), 10**9)
ARRAYS = st.integers(1, 30).map(lambda n: np.arange(n * n).reshape(n, n) / 7)
NAMES = st.sampled_from(["a", "κ", "no", "null", "lambda", "file", "e1", "True"])


@given(
    parameters=st.dictionaries(NAMES, NUMBERS | st.lists(NUMBERS, min_size=1) | ARRAYS),
    formulas=st.lists(st.text(st.characters(exclude_categories=["Cs"]), max_size=12), min_size=1),
    accuracy=st.floats(1e-9, 1),
    steps=st.integers(1, 1000),
)
def test_a_written_config_reads_back_the_same(parameters, formulas, accuracy, steps):
    game = {"dim": 2, "parameters": parameters, "drift": {"mean_field": formulas}}
    config = read_config({"game": game, "time_steps": steps, "accuracy": accuracy})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "inputs").mkdir()
        for name, data in config_files(config).items():
            Path(folder, name).write_bytes(data)
        again = read_config(Path(folder, "config.yaml"))
    assert (fingerprint(again), again.accuracy) == (fingerprint(config), accuracy)


@pytest.mark.parametrize("function", ["numpy:stack", np.stack])
@pytest.mark.parametrize("size", [{}, {"size": 2}])
def test_a_python_definition_is_saved_by_its_name_and_size(function, size):
    config = read_config(equations(definitions={"f": {"python": function} | size}))
    saved = yaml.safe_load(config_text(read_config(config)))
    assert saved["game"]["definitions"] == {"f": {"python": "numpy:stack"} | size}
    assert fingerprint(read_config(saved)) == fingerprint(config)


NEVER_LEARNT = ["crashes", "duopoly", "industry", "large_trader", "mean_variance"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NEVER_LEARNT)
def test_the_saved_config_of_a_shipped_game_solves_it_again(name, tmp_path):
    first = mfg_tf.solve(name, tmp_path, overrides={"report": False})
    second = mfg_tf.solve(tmp_path / "config.yaml")
    assert fingerprint(second.config) == fingerprint(first.config)
    assert second.summary["cost"] == first.summary["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in shipped_configs() if name not in NEVER_LEARNT])
def test_a_shipped_config_resolves_to_itself(name):
    first = make_plan(read_config(name))
    second = make_plan(read_config(first.config))
    assert fingerprint(second.config) == fingerprint(first.config)
    np.testing.assert_array_equal(second.survey.directions, first.survey.directions)


def plan_for(coupling, dim=1, **game):
    cost = {"state": 1, "mean_field": coupling}
    return make_plan(read_config(linear(20, dim=dim, terminal_cost=cost, **game))).config


def test_a_coupling_need_not_be_defined_where_the_population_never_goes():
    def table(t, m):
        if np.abs(m).max() > 3:
            raise ValueError("outside the table")
        return np.cos(m[:, :1] + 0 * m)

    assert plan_for(table, dim=2).model.inputs == 2


def test_defaults_follow_from_the_game():
    assert plan_for("3 * m - 1").model.degree == 1
    assert plan_for("max(m, -50)").model.kind == "mlp"
    assert plan_for("cos(m[0] + m[3]) + m[5]", dim=8).model.inputs == 2
    assert plan_for("cos(m[0]) + sign(m[5])", dim=8).model.inputs == 8
    assert plan_for("-tanh(8 * m)", epsilon=0.03).continuation[0] > 0.2
    assert plan_for("-300 * tanh(8 * m / 300)", epsilon=9).continuation[0] > 60
    assert plan_for("tanh(8 * m) + m^3", epsilon=0.03).continuation == []
