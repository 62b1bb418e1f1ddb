"""A sweep replaces no file that mfg_tf did not write."""

import pytest

from mfg_tf.runs.snapshots import SNAPSHOTS
from tests.support.games import run

pytestmark = pytest.mark.slow
FLAGS = ("--config=interbank", "--set=report=false", "--workdir=.")


def files_in(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "name", ["runs.csv", "sweep.csv", "sweep.png", ".lock", "base/seed=1/train.log"]
)
def test_a_users_file_is_refused_before_any_run_starts(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("my own notes\n")
    result = run("sweep", *FLAGS, "--seeds=0,1", cwd=tmp_path)
    assert result.returncode == 2
    assert f"{name} exists and belongs to no run" in result.stderr
    assert files_in(tmp_path) == {tmp_path / name: b"my own notes\n"}


def test_a_sweep_with_no_ledger_is_continued_and_an_edited_table_is_kept(tmp_path):
    assert run("sweep", *FLAGS, cwd=tmp_path).returncode == 0
    assert not (tmp_path / SNAPSHOTS).exists()
    for file in [*tmp_path.rglob(".mfg_tf-written"), tmp_path / "base/seed=0/summary.json"]:
        file.unlink()
    edited = (tmp_path / "runs.csv").read_bytes() + b"my own row\n"
    (tmp_path / "runs.csv").write_bytes(edited)
    result = run("sweep", *FLAGS, "--seeds=0,1", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert (tmp_path / "set_aside/1/runs.csv").read_bytes() == edited

    with (tmp_path / "runs.csv").open("a") as table:
        table.write("my own row\n")
    assert run("sweep", *FLAGS, cwd=tmp_path).returncode == 2
    assert (tmp_path / "runs.csv").read_text().endswith("my own row\n")
