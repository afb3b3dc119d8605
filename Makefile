PYTHON ?= python3
BIN := .venv/bin

# The tests start many processes, and without cached bytecode each would compile every library again.
unexport PYTHONDONTWRITEBYTECODE

# uv installs in a fifth of pip's time. It does not read pip's settings, so pip takes over where only a mirror answers.
install = ($(BIN)/python -m pip install --quiet uv && $(BIN)/uv pip install --quiet --python $(BIN)/python --editable '$(1)') \
	|| $(BIN)/python -m pip install --quiet --editable '$(1)'

.PHONY: demo demo-orders test test-source test-demo test-behaviour docs validate bench

demo: .venv/.installed
	$(BIN)/sdcm fit data_samples/accounts/nodes.parquet data_samples/accounts/edges.parquet \
		--id account_id --label is_fraud --lam auto --out out/demo

demo-orders: .venv/.installed
	$(BIN)/sdcm fit data_samples/orders/orders.parquet --id order_id --label is_fraud --time placed_at \
		--label-time chargeback_at --good-after 30d --link-columns account_id,device,card \
		--features amount,channel,coupon --model boosted --out out/demo-orders

test: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory -j 2 test-source test-demo
	$(MAKE) --no-print-directory test-behaviour

test-source:
	$(BIN)/mypy
	$(BIN)/lint-imports

# This also compiles the kernels once, which both test processes would otherwise do side by side.
test-demo:
	OPENBLAS_NUM_THREADS=1 $(MAKE) --no-print-directory demo > /dev/null

# Idle BLAS threads spin, and would take a core from the other test process.
test-behaviour:
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

docs: .venv/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/site
	@echo "Open out/site/index.html."

validate: .venv/.installed-test .venv/.installed-tour docs
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal -m validate

bench: .venv/.installed-test
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(call install,.)
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(call install,.[$*])
	touch $@ .venv/.installed
