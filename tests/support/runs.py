"""Runs of small games that the tests begin, interrupt and reopen."""

import numpy as np

from mfg_tf.config.reading import read_config
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.job import match_job
from tests.support.games import tracking


def begin(config, path):
    job = match_job(read_config(config), folder := RunFolder(path))
    folder.establish(job.manifest | job.facts, job.config)


def reopen(config, path):
    return match_job(read_config(config), RunFolder(path))


def coupled(code, epsilon=0):
    """As if the function were edited in place, so that it keeps its name."""
    exec(f"def f(t, m): return {code}", scope := {"np": np, "__name__": "mine"})
    return tracking(scope["f"], horizon=1, steps=10, start=0, epsilon=epsilon)


READS_A_FILE = """
report: false
game:
  parameters: {d: {file: history.csv}}
  states: [x]
  controls: [u]
  private_noises: [B]
  initial: {x: 1}
  dynamics: {dx: u*dt + 0.3*dB}
  running_cost: u^2 + (x - interp(t, d[:,0], d[:,1]))^2
"""


CALLS_PYTHON = """report: false
time_steps: 4
game:
  dim: 1
  sigma: 1
  epsilon: 0
  initial: {value: 1}
  terminal_cost: {state: 1, mean_field: {python: "own_coupling:f"}}
"""
