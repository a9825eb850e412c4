PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: fit test lint

fit: $(INSTALLED)
	$(BIN)/python -m app.fit --config conf/sirs.yaml $(ARGS)

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev,geo]"
	touch $@
