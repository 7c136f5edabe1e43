# `make demo` and `make test` each set up .venv first.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint docs site

demo: .venv/installed
	$(BIN)/starloop run --display $(ARGS)

test: .venv/installed-test .venv/browser
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

quick: .venv/installed-test
	$(BIN)/pytest -n 2 --dist worksteal tests/bus tests/fsw/jit tests/fsw/maths tests/fsw/scenario tests/tools/cli \
		tests/test_docs.py $(ARGS)

lint: .venv/installed-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	PYTHONPATH=.typing $(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/python docs/generate.py

site: .venv/installed-test
	$(BIN)/mkdocs build --site-dir build/site

# Tried once. Without a browser its tests skip, and the summary says so.
.venv/browser: | .venv/installed-test
	@command -v chromium > $@ || command -v google-chrome > $@ || { \
		echo "Fetching Chromium for the browser tests; the log is in $@"; \
		$(BIN)/playwright install --only-shell chromium > $@ 2>&1 || echo "That failed, so they will skip."; }

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	touch $@ .venv/installed
