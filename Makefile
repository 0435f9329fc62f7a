PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: help install demo test lint stubs

help:
	@echo "make demo     run headend and receiver on real footage"
	@echo "make test     run the tests"
	@echo "make lint     check style, types and the layering of the packages"
	@echo "make stubs    generate the gRPC stubs from proto/"
	@echo "make install  only create .venv, as each of the above does"

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/rrvq demo "$$($(BIN)/python -c 'from rrvq_lab.footage import sample_clip; print(sample_clip("bigbuckbunny"))')"

# The tests start hundreds of processes, and without bytecode each compiles the source anew.
test: $(INSTALLED)
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 3 --dist worksteal -m "not alone"
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -m alone tests/end_to_end/test_demo.py

lint: $(INSTALLED)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

stubs: $(INSTALLED)
	$(BIN)/python proto/generate.py

# pip comes last in a new environment, so a half-made one is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "rrvq needs Python 3.11 or newer, but $(PYTHON) is $$($(PYTHON) --version 2>&1 | grep ^Python || echo missing). Name another: make PYTHON=python3.12 $(MAKECMDGOALS)" >&2; \
		exit 1; }
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@
