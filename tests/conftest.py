import gc
import os

import pytest
from hypothesis import settings

import mfg_tf
from mfg_tf.base.backend import keep_freed_memory
from tests.support.games import SMALL

# The tests run two at a time on small problems, where more threads only contend.
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# They also spend longer compiling than running, so XLA is asked for plainer code, which takes half
# as long to compile. The self-test runs with XLA's defaults, as every test does if XLA_FLAGS="".
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_extra_options="
    "xla_cpu_disable_new_fusion_emitters,xla_cpu_disable_slp_vectorizer,"
    "xla_cpu_disable_loop_unrolling",
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _settled_memory():
    """As in a command, the libraries' objects are not searched for garbage again and again."""
    keep_freed_memory()
    gc.freeze()


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """A finished run of `SMALL`, which tests must copy before they change it."""
    workdir = tmp_path_factory.mktemp("small") / "run"
    mfg_tf.solve(SMALL, workdir)
    return workdir


@pytest.fixture
def program(tmp_path_factory, monkeypatch):
    """Puts a shell script on the PATH, in place of a cluster's own command."""
    folder = tmp_path_factory.mktemp("bin")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(name, script):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)

    return write
