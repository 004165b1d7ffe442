PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(VENV)
export PYO3_PYTHON := $(BIN)/python

.PHONY: build demo test lint bench check-wheel check-sources

# The tools and the optional packages; again only when their list changes.
$(VENV)/.dev: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group tools
	touch $@

build: $(VENV)/.dev
	$(BIN)/maturin develop --release --locked --quiet

demo: build
	$(BIN)/python examples/demo.py

# The release profile lets the Rust tests share the extension's build of its dependencies.
test: build
	cargo test --release --locked --workspace --quiet
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets --quiet -- -D warnings

bench: build
	$(BIN)/python -m pip install --quiet --group bench
	$(BIN)/python benches/run.py $(ONLY)

check-wheel: $(VENV)/.dev
	.ci/check-wheel

# Each builds from nothing, so these are run before a release and not in CI.
check-sources: $(VENV)/.dev
	.ci/check-wheel sdist
	.ci/check-wheel git
