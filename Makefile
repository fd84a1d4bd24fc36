PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
PEER := .venv-financepy
ORE := .venv-ore
NEWEST := .venv-newest
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup --durations 25

.PHONY: demo test test-long test-released lint docs figures install-check bench studies studies-own studies-dic studies-copulas studies-checks studies-saddlepoint

demo: .venv/.installed
	mkdir -p build
	$(BIN)/diffcdo demo --report build/demo.html

# With LONG=yes the long tests join the same run, where they share its programs.
test: .venv/.installed
	$(PYTEST) -m "not cross$(if $(LONG),, and not long)"

test-long: .venv/.installed
	$(PYTEST) -m "long and not cross"

# Every recorded result, and the rest of each cross of models, engines and products.
test-released: .venv/.installed
	$(BIN)/pytest -n 2 --dist worksteal -m "released or cross"

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

figures: .venv/.installed
	$(BIN)/python docs/figures.py

install-check: .venv/.installed
	PYTHON=$(BIN)/python bash .ci/install-check

bench: $(NEWEST)/.installed $(PEER)/.installed $(ORE)/.installed
	$(NEWEST)/bin/python benchmarks/run.py $(ARGS)

studies: .venv/.installed
	$(BIN)/python calibration/itraxx_s8_2008_03_14.py
	$(BIN)/python calibration/itraxx_s8_2007_09_20.py
	$(BIN)/python calibration/cdx_ig45_2025_11_19.py

studies-own: .venv/.installed
	$(BIN)/python calibration/own_quotes.py

studies-dic: .venv/.installed
	$(BIN)/python calibration/dic_2009_12_31.py
	$(BIN)/python calibration/dic_cdx_ig45.py

studies-copulas: .venv/.installed
	$(BIN)/python calibration/copulas_cdx_ig45.py
	$(BIN)/python calibration/neural_cdx_ig45.py
	$(BIN)/python calibration/nig_cdx_ig45.py

studies-checks: .venv/.installed
	PYTHONPATH=tests $(BIN)/python calibration/checks_cdx_ig45.py

studies-saddlepoint: .venv/.installed
	$(BIN)/python tests/sweep.py 240

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev,docs]"
	touch $@

# The newest JAX needs a later Python than the oldest that diffcdo supports.
$(NEWEST)/.installed: pyproject.toml
	@$(NEWEST_PYTHON) -c "" 2>/dev/null || { \
	  echo "$(NEWEST_PYTHON) is missing, so the newest JAX is not measured: install it, or set NEWEST_PYTHON" >&2; \
	  exit 1; }
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable .
	touch $@

# The peers are only ever run, so they stay out of the project's environment.
$(PEER)/.installed:
	$(PYTHON) -m venv $(PEER)
	$(PEER)/bin/pip install --quiet "financepy==1.1.2"
	touch $@

$(ORE)/.installed:
	$(PYTHON) -m venv $(ORE)
	$(ORE)/bin/pip install --quiet "open-source-risk-engine==1.8.17.0"
	touch $@
