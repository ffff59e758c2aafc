PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

# Packages are installed without bytecode; what is really imported is then compiled once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo
	$(VENV)/bin/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test
	$(PYTEST)

lint: $(VENV)/has-test $(VENV)/has-lint
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

clean:
	find dnmf -name __pycache__ -prune -exec rm -r {} +

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)
	-$(VENV)/bin/python -m pip install --quiet uv

# uv takes seconds where pip takes minutes, but does not read pip's settings, such as a mirror.
$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/uv pip install --quiet --python $(VENV) --editable ".[$*]" || \
		$(VENV)/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
