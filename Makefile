PYTHON ?= python3
PORT ?= 8000
SCALE ?= 1
BIN := .venv/bin

.PHONY: demo test lint bench pins openapi generators

demo: .venv/.run
	$(BIN)/riskcast demo --port $(PORT)

# The tests start many processes, which need not each compile the source. They use every core, and idle BLAS threads spin.
test: .venv/.dev
	$(BIN)/python -m compileall -q -j 0 riskcast service workers
	$(BIN)/python -m riskcast.warming
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

openapi: .venv/.run
	$(BIN)/riskcast openapi > openapi.json

# The client generators that the tests run. The Python one caps typer and httpx, so it lives apart.
generators: .venv/generators/.ready
.venv/generators/.ready: requirements/generators.txt tests/clients/package-lock.json | $(BIN)/pip
	$(PYTHON) -m venv .venv/generators
	.venv/generators/bin/pip install --quiet --require-hashes --requirement $<
	npm ci --silent --ignore-scripts --no-audit --no-fund --prefix tests/clients
	@touch $@

# Takes ROWS="fit subject" and SCALE=0.1. The peers are large, so they live apart too.
bench: .venv/bench/.ready
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv/bench/bin/python -m benchmarks.speed $(ROWS) --scale $(SCALE)
.venv/bench/.ready: requirements/run.txt requirements/bench.txt requirements/bench.torch.txt | $(BIN)/pip
	$(PYTHON) -m venv .venv/bench
	.venv/bench/bin/pip install --quiet --no-deps --require-hashes -r requirements/run.txt -r requirements/bench.txt
	.venv/bench/bin/pip install --quiet --requirement requirements/bench.torch.txt
	.venv/bench/bin/pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

# Needs uv. Unlike uv.lock, its output records no download addresses. Add UPGRADE=--upgrade to move every pin forward.
COMPILE := uv pip compile --quiet --universal --generate-hashes --python-version 3.11 \
	--custom-compile-command "make pins" --no-annotate $(UPGRADE)
pins:
	$(COMPILE) pyproject.toml --group build --output-file requirements/run.txt
	$(COMPILE) pyproject.toml --group build --group dev --constraints requirements/run.txt --output-file requirements/dev.txt
	$(COMPILE) --group generators --output-file requirements/generators.txt
	$(COMPILE) requirements/bench.in --constraints requirements/run.txt --excludes requirements/bench.torch.txt \
		--output-file requirements/bench.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Riskcast needs Python 3.11 or later: run make PYTHON=/path/to/python")'
	$(PYTHON) -m venv .venv

.venv/.run .venv/.dev: .venv/.%: requirements/%.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --require-hashes --requirement $<
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@
