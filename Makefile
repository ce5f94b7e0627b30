# `make demo` and `make test` need only Python 3.11+. Each sets up .venv on first use.

PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
LOCK := tools/requirements-dev.txt
LOWEST ?= build/lowest

.PHONY: demo test lint bench lock lowest clean

demo: $(READY)
	$(BIN)/beamlock demo

test: $(READY)
	$(BIN)/pytest -n auto --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/beamlock bench

lock: $(READY)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-annotate \
		--custom-compile-command "make lock" --output-file $(LOCK) pyproject.toml

# The tests, on the oldest versions that pyproject.toml admits. Those have wheels for Python 3.11.
lowest: $(READY)
	$(BIN)/uv venv --quiet --allow-existing --python 3.11 $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --exact --upgrade --resolution lowest-direct \
		--editable '.[dev]'
	$(LOWEST)/bin/pytest $(or $(TESTS),-n auto --dist loadfile)

clean:
	rm -rf .venv build dist

$(READY): pyproject.toml $(LOCK)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"beamlock needs Python 3.11 or later: run make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement $(LOCK)
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
