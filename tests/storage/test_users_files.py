"""No command replaces or deletes a file that mfg_tf did not write."""

import os
import shutil
from pathlib import Path

import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.runs.inspection import inspect_run
from mfg_tf.runs.loading import load_run
from mfg_tf.storage.files import OutputFolder
from tests.support.games import run
from tests.support.runs import READS_A_FILE

WITH_A_MODULE = """
game: {dim: 1, running_cost: {state: 1, mean_field: {python: "coupling:f"}}}
time_steps: 10
report: false
"""
MODULE = "def f(t, m):\n    return 1 - m / 2\n"
EVALUATION = ["evaluation.json", "paths.npz", "paths.csv", "quantiles.csv", "history.csv"]
AGAIN = {"tolerance": 0.04}
"""A change that makes a finished run write all of its files again."""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("history.csv").write_text("t,price\n0,1\n0.5,2.5\n1,3\n")
    Path("game.yaml").write_text(READS_A_FILE)
    Path("python.yaml").write_text(WITH_A_MODULE)
    Path("coupling.py").write_text(MODULE)


def contents(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def evaluate(output, seed=0):
    inspect_run(load_run(Path("run"), trusted=False), Path(output), 1, [10], 2, seed)


def drop_ledgers():
    """Leaves the folders as a release that kept no ledger wrote them."""
    for ledger in Path().rglob(".mfg_tf-written"):
        ledger.unlink()


@pytest.mark.slow
def test_evaluate_leaves_the_games_own_data_file():
    mfg_tf.solve("game.yaml", "run")
    before = contents()
    refused = run("evaluate", "--workdir=run", "--output=.", "--paths=2", "--players=10")
    assert refused.returncode == 2
    assert "history.csv exists and belongs to no run" in refused.stderr
    assert contents() == before


@pytest.mark.parametrize("has_ledger", [True, False])
def test_an_evaluation_replaces_its_own_files_and_no_others(has_ledger):
    mfg_tf.solve("game.yaml", "run")
    evaluate("out")
    if not has_ledger:
        drop_ledgers()
    for name in EVALUATION:
        ours = Path("out", name).read_bytes()
        Path("out", name).write_text("t,price\n0,1\n")
        with pytest.raises(InputError, match=f"{name} exists"):
            evaluate("out")
        Path("out", name).write_bytes(ours)
    Path("out").rename("moved")
    Path("moved/paths.npz").unlink()
    evaluate("moved", seed=1)
    assert all(Path("moved", name).exists() for name in EVALUATION)


def test_an_evaluation_can_share_the_folder_of_its_run():
    mfg_tf.solve("game.yaml", "run")
    for tolerance in (0.04, 0.03):
        evaluate("run")
        mfg_tf.solve("game.yaml", "run", overrides={"tolerance": tolerance})
    assert mfg_tf.load("run").config.tolerance == 0.03
    assert not Path("run/set_aside").exists()


def test_an_edit_in_a_folder_with_no_ledger_is_kept():
    mfg_tf.solve("game.yaml", "run")
    evaluate("out")
    drop_ledgers()
    edited = Path("out/paths.csv").read_bytes() + b"my own row\n"
    Path("out/paths.csv").write_bytes(edited)
    for seed in (0, 1):  # The first evaluation records every file, so the second keeps no copy.
        evaluate("out", seed)
        assert contents("out/set_aside") == {Path("out/set_aside/1/paths.csv"): edited}


def test_a_file_that_is_only_recognised_is_kept_when_it_is_removed():
    Path("report.html").write_text("perhaps edited")
    OutputFolder(Path(), recognisers={"*.html": Path.is_file}).remove("report.html")
    assert not Path("report.html").exists()
    assert Path("set_aside/1/report.html").read_text() == "perhaps edited"


def test_a_file_that_the_user_has_edited_is_theirs():
    output = OutputFolder(Path("out"))
    output.write("table.csv", b"a\n")
    Path("out/table.csv").write_text("a\nmy note\n")
    with pytest.raises(InputError, match="has been changed"):
        output.write("table.csv", b"b\n")
    output.remove("table.csv")
    assert Path("out/table.csv").read_text() == "a\nmy note\n"


@pytest.mark.parametrize("target", ["history.csv", "nowhere"])
@pytest.mark.parametrize("name", ["table.csv", ".mfg_tf-written"])
def test_a_link_is_neither_followed_nor_replaced(name, target):
    Path(name).symlink_to(target)
    before, output = contents(), OutputFolder(Path())
    with pytest.raises(InputError, match="belongs to no run"):
        output.write("table.csv", b"ours")
    with pytest.raises(InputError, match="belongs to no run"):
        output.open_log("table.csv")
    assert Path(name).is_symlink() and contents() == before


def test_a_users_partial_file_is_left_alone():
    Path(".summary.json.partial").write_text("mine")
    mfg_tf.solve("game.yaml", ".")
    assert Path(".summary.json.partial").read_text() == "mine"


@pytest.mark.parametrize("syncs", [0, 1, 2])
def test_a_kill_at_any_step_of_a_write_leaves_the_file_ours(syncs, monkeypatch):
    """The folder is copied as a kill would leave it: at each flush to disk, and at the end."""
    output, snapshots = OutputFolder(Path("out")), []
    output.write("table.csv", b"old")

    def snapshot(_=None):
        snapshots.append(shutil.copytree("out", Path(f"killed{len(snapshots)}")))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", snapshot)
        output.write("table.csv", b"new")
    snapshot()
    OutputFolder(snapshots[syncs]).write("table.csv", b"again")
    assert sorted(os.listdir(snapshots[syncs])) == [".mfg_tf-written", "table.csv"]
    assert (snapshots[syncs] / "table.csv").read_bytes() == b"again"


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize("name", ["report.html", "mean_path.csv"])
def test_a_run_refuses_before_any_work_if_a_users_file_is_in_its_way(name, has_ledger):
    mfg_tf.solve("game.yaml", "run")
    if not has_ledger:
        drop_ledgers()
    Path("run", name).write_text("t,x\n0,1\n1,2\n")
    before = contents()
    mfg_tf.solve("game.yaml", "run")  # A finished run writes nothing, so nothing is in its way.
    with pytest.raises(InputError, match=f"{name} exists"):
        mfg_tf.solve("game.yaml", "run", overrides={"report": True})
    assert contents() == before


def test_a_run_deletes_only_its_own_report_and_events():
    mfg_tf.solve("game.yaml", "run")
    mine = [Path("run/report.html"), Path("run/tensorboard/events.out.tfevents.1.host.2.0.v2")]
    for file in mine:
        file.write_text("mine")
    mfg_tf.solve("game.yaml", "run", overrides=AGAIN)
    assert [file.read_text() for file in mine] == ["mine", "mine"]
    assert len(os.listdir("run/tensorboard")) == 2


@pytest.mark.parametrize("name", ["summary.json", "history.json", "feedback.npz"])
def test_what_is_found_in_place_of_a_runs_state_is_set_aside(name):
    cost = mfg_tf.solve("game.yaml", "run").summary["cost"]
    for number, text in enumerate(["mine", "also mine"], 1):
        Path("run", name).write_text(text)
        assert mfg_tf.solve("game.yaml", "run").summary["cost"] == cost
        assert Path("run/set_aside", str(number), name).read_text() == text


def test_comments_in_a_runs_config_are_not_lost():
    mfg_tf.solve("game.yaml", "run")
    edited = "# My notes.\n" + Path("run/config.yaml").read_text()
    Path("run/config.yaml").write_text(edited)
    mfg_tf.solve("run/config.yaml", "run", overrides=AGAIN)
    assert Path("run/set_aside/1/config.yaml").read_text() == edited


@pytest.mark.slow
def test_a_run_folder_with_no_ledger_is_continued_in_place():
    mfg_tf.solve("game.yaml", "run", overrides={"report": True})
    drop_ledgers()
    before = contents("run")
    mfg_tf.solve("game.yaml", "run", overrides=AGAIN | {"report": True})
    assert set(before.values()) <= set(contents("run").values())
    assert len(os.listdir("run/tensorboard")) == 1


def test_a_module_of_the_users_is_not_replaced_by_the_copy():
    Path("run").mkdir()
    Path("run/coupling.py").write_text("# Another module.\n")
    before = contents()
    with pytest.raises(InputError, match=r"coupling\.py exists"):
        mfg_tf.solve("python.yaml", "run")
    assert contents() == before

    Path("run/coupling.py").unlink()
    mfg_tf.solve("python.yaml", "run")
    Path("run/coupling.py").write_text(MODULE + "# My note.\n")
    with pytest.raises(InputError, match=r"coupling\.py exists"):
        mfg_tf.solve("python.yaml", "run", overrides=AGAIN)


def test_a_run_can_live_beside_its_own_module_and_inputs():
    Path("inputs").mkdir()
    Path("inputs/mine.npy").write_text("mine")
    before = contents()
    mfg_tf.solve("python.yaml", ".")
    assert mfg_tf.solve("python.yaml", ".", overrides=AGAIN).summary["status"] == "converged"
    assert contents().items() >= before.items()
    assert not OutputFolder(Path()).owns("coupling.py")


@pytest.mark.slow
def test_an_export_that_was_cut_short_can_be_repeated(monkeypatch):
    import tensorflow as tf

    equilibrium, write = mfg_tf.solve("game.yaml"), OutputFolder.write

    def stop_at_the_graph(self, name, data):
        if name == "saved_model.pb":
            raise KeyboardInterrupt
        write(self, name, data)

    Path("served").mkdir()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OutputFolder, "write", stop_at_the_graph)
        equilibrium.export("served")
    equilibrium.export("served")
    served = tf.saved_model.load("served").intercept(2, [[0.3]])
    assert float(served[0, 0]) == pytest.approx(equilibrium.intercept(2, 0.3).item(), abs=1e-6)


@pytest.mark.slow
def test_an_export_replaces_an_earlier_one_and_nothing_else():
    import tensorflow as tf

    first = mfg_tf.solve("game.yaml", "run")
    second = mfg_tf.solve("game.yaml", overrides={"game.dynamics.dx": "3*u*dt + 0.3*dB"})
    first.export("served")
    Path("served/variables/notes.txt").write_text("mine")
    second.export("served")
    served = tf.saved_model.load("served").intercept(2, [[0.3]])
    assert float(served[0, 0]) == pytest.approx(second.intercept(2, 0.3).item(), rel=1e-6)
    assert Path("served/variables/notes.txt").read_text() == "mine"

    Path("served/variables/variables.index").write_text("edited")
    before = contents()
    with pytest.raises(InputError, match=r"variables\.index exists"):
        first.export("served")
    with pytest.raises(InputError, match="already holds"):
        first.export("run")
    assert contents() == before
