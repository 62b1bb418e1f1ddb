PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
INSTALL := $(BIN)/pip install -q -c constraints/tested.txt

.PHONY: run test quick oldest lint bench reproduce docs kill-test slurm-test install-test peer

run: $(READY)  ## Solve the quickstart game by the paper's Algorithm 2.
	$(BIN)/python -m mfg_tf.train --config=quickstart --algorithm=2

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

quick: $(READY)  ## The tests that take a few minutes together.
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

oldest:  ## The quick tests, of a wheel, on the oldest stack that is admitted.
	PYTHON=$(PYTHON) scripts/oldest_test.sh

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)  ## Writes docs/benchmarks.md. With ONLY, it prints some of the parts.
	$(INSTALL) -e '.[bench]'
	$(BIN)/python -m scripts.bench $(ONLY)

reproduce: $(READY)  ## The paper's experiments. ONLY lists some of their numbers.
	$(BIN)/python -m scripts.reproduce $(ONLY)

docs: $(READY)  ## The config reference, the gallery, and the pictures of the games.
	$(BIN)/python -m scripts.config_reference
	$(BIN)/python -m scripts.gallery

kill-test: $(READY)  ## Twenty kill -9 at random moments, each followed by a rerun.
	$(BIN)/python -m scripts.kill_test

slurm-test: $(READY)  ## A sweep on a one-node Slurm. Needs root, slurm-wlm and munge.
	scripts/slurm_test.sh

install-test:  ## A wheel and a git URL, each in a clean venv.
	PYTHON=$(PYTHON) scripts/install_test.sh

peer: $(READY)  ## Side by side with mean-field-tools, in a venv of its own.
	test -d .venv-peer || $(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install -q torch==2.13.0 mean-field-tools==0.1.0
	$(BIN)/python -m scripts.peer.compare .venv-peer/bin/python

$(READY): setup.cfg pyproject.toml constraints/tested.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e '.[dev]'
	touch $@
