# Each target sets up .venv first. Choose the interpreter with `make PYTHON=/path/to/python`.
PYTHON ?= $(shell python3.11 -c '' 2>/dev/null && echo python3.11 || echo python3)
BIN := .venv/bin
STAMP := .venv/.installed
EDGE_NODE := tests/drivers/edge_node
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
PIP := -m pip --disable-pip-version-check

.PHONY: demo bench test test-slow lint schema lock install check-python

demo: $(STAMP)
	$(BIN)/ehms demo

# About 7 minutes on two cores.
test: $(STAMP)
	$(PYTEST) -m 'not slow'

# The rest: whole days in closed loop, real processes, and the harder reference cases.
test-slow: $(STAMP) $(EDGE_NODE)/node_modules
	$(PYTEST) -m slow

# About 20 minutes for the examples, and as long for the generated plants. The referee's first run adds 40.
# DATA holds the public price files.
DATA ?= ../shared/data
bench: $(STAMP)
	$(BIN)/python -m benchmarks.speed $(DATA)
	$(BIN)/python -m benchmarks.generated $(DATA)

# Without npm, the one test that needs this is skipped.
$(EDGE_NODE)/node_modules: $(EDGE_NODE)/package.json
	@if command -v npm >/dev/null; then cd $(EDGE_NODE) && \
	npm install --silent --ignore-scripts --no-package-lock --no-audit --no-fund; fi

lint: $(STAMP)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Through a temporary file, so that a failure leaves the published schema whole.
schema: $(STAMP)
	$(BIN)/ehms schema > .venv/site.schema.json
	mv .venv/site.schema.json config/site.schema.json

# Pins the newest versions that pyproject.toml allows.
lock: check-python
	set -e; tmp=$$(mktemp -d); trap 'rm -rf "$$tmp"' EXIT; \
	$(PYTHON) -m venv "$$tmp/venv"; \
	"$$tmp/venv/bin/python" $(PIP) install --quiet --no-compile --upgrade --upgrade-strategy eager -e '.[dev]'; \
	echo '# Pinned versions for development. Regenerate with `make lock`.' > "$$tmp/pins"; \
	"$$tmp/venv/bin/python" $(PIP) freeze --all --exclude-editable --exclude pip >> "$$tmp/pins"; \
	cp "$$tmp/pins" requirements-dev.txt

install: $(STAMP)

$(STAMP): pyproject.toml requirements-dev.txt
	@test -x $(BIN)/pip || { $(MAKE) --no-print-directory check-python && $(PYTHON) -m venv .venv; }
	@echo "Installing ehms and its dependencies in .venv"
	$(BIN)/python $(PIP) install --quiet -r requirements-dev.txt -e '.[dev]'
	@touch $@

check-python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	echo "ehms needs Python 3.11 or newer, but '$(PYTHON)' is $$($(PYTHON) -V 2>&1)." >&2; \
	echo "Install it, or name it: make PYTHON=/path/to/python3.11" >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || { \
	echo "'$(PYTHON)' cannot create virtual environments. On Debian or Ubuntu, install python3-venv." >&2; exit 1; }
