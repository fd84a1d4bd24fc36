PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
PEER := .venv-financepy
ORE := .venv-ore
NEWEST := .venv-newest
PYTEST := $(BIN)/pytest -n 2 --dist loadgroup --durations 25

.PHONY: demo test test-long test-released lint docs figures install-check bench bench-demo bench-fits bench-float32 bench-cs bench-dic bench-baskets bench-options bench-history bench-squared studies studies-dic studies-copulas studies-checks studies-saddlepoint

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

bench: .venv/.installed $(PEER)/.installed $(ORE)/.installed
	missed=0; \
	newest=; $(MAKE) $(NEWEST)/.installed && newest="--newest $(NEWEST)/bin/python" || missed=1; \
	$(BIN)/python benchmarks/first_answer.py $$newest || missed=1; \
	$(BIN)/python benchmarks/index_tranches.py --peer $(PEER)/bin/python || missed=1; \
	$(BIN)/python benchmarks/real_pools.py --peer $(ORE)/bin/python || missed=1; \
	$(BIN)/python benchmarks/books.py || missed=1; \
	$(BIN)/python benchmarks/large_pools.py || missed=1; \
	exit $$missed

bench-demo: .venv/.installed
	$(BIN)/python benchmarks/demo.py

bench-fits: .venv/.installed
	$(BIN)/python benchmarks/fits.py

bench-float32: .venv/.installed
	$(BIN)/python benchmarks/float32.py

bench-cs: .venv/.installed
	$(BIN)/python benchmarks/conditional_survival.py

bench-dic: .venv/.installed
	$(BIN)/python benchmarks/dic.py

bench-baskets: .venv/.installed $(PEER)/.installed
	$(BIN)/python benchmarks/baskets.py --peer $(PEER)/bin/python

bench-options: .venv/.installed $(PEER)/.installed
	$(BIN)/python benchmarks/index_options.py --peer $(PEER)/bin/python

bench-history: .venv/.installed
	$(BIN)/python benchmarks/history.py

bench-squared: .venv/.installed
	$(BIN)/python benchmarks/squared.py

studies: .venv/.installed
	$(BIN)/python calibration/itraxx_s8_2008_03_14.py
	$(BIN)/python calibration/itraxx_s8_2007_09_20.py
	$(BIN)/python calibration/cdx_ig45_2025_11_19.py

studies-dic: .venv/.installed
	$(BIN)/python calibration/dic_2009_12_31.py
	$(BIN)/python calibration/dic_cdx_ig45.py

studies-copulas: .venv/.installed
	$(BIN)/python calibration/copulas_cdx_ig45.py
	$(BIN)/python calibration/neural_cdx_ig45.py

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
	$(NEWEST)/bin/pip install --quiet --upgrade jax jaxlib --editable .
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
