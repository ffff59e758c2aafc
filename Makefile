PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= 3.14
UV = $(VENV)/bin/uv
PYTEST_FLAGS = -q -n auto --maxprocesses 4 --dist worksteal
PYTEST = $(VENV)/bin/pytest $(PYTEST_FLAGS)
VERSION_TESTS = -m "not slow" tests/store tests/sources tests/metadata tests/api/test_fit.py \
	tests/run/test_checkpoints.py tests/corpus/test_known_files.py tests/workers

# Packages are installed without bytecode; what is really imported is then compiled once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-versions quality lint clean
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demo
	$(VENV)/bin/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test $(VENV)/kubernetes
	$(PYTEST)

# The stores and fits on the lowest versions that pyproject.toml allows, and on the newest.
test-versions: $(VENV)/bin/python
	$(UV) venv --quiet --clear --python 3.11 .work/lowest
	$(UV) pip compile --quiet --python .work/lowest --extra all --no-deps --no-header \
		--resolution lowest-direct pyproject.toml > .work/lowest.txt
	$(UV) pip install --quiet --python .work/lowest --constraints .work/lowest.txt -e ".[test]"
	.work/lowest/bin/pytest $(PYTEST_FLAGS) $(VERSION_TESTS)
	$(UV) venv --quiet --clear --python "$(NEWEST_PYTHON)" .work/newest
	$(UV) pip install --quiet --python .work/newest --upgrade -e ".[test]"
	.work/newest/bin/pytest $(PYTEST_FLAGS) $(VERSION_TESTS)

# Judges default fits on real data. DATA is a folder as docs/performance.md describes it.
quality: $(VENV)/has-test
	$(VENV)/bin/python -m benchmarks.quality $(if $(DATA),--data "$(DATA)")

lint: $(VENV)/has-test $(VENV)/has-lint
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

clean:
	find dnmf -name __pycache__ -prune -exec rm -r {} +

# Without micromamba, the tests on a real control plane are skipped.
$(VENV)/kubernetes: | $(VENV)/bin/python
	-micromamba create --yes --quiet --prefix $(abspath $@) --channel conda-forge \
		kubernetes-server kubernetes-client etcd

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)
	-$(VENV)/bin/python -m pip install --quiet uv

# uv takes seconds where pip takes minutes, but does not read pip's settings, such as a mirror.
$(VENV)/has-%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/uv pip install --quiet --python $(VENV) --editable ".[$*]" || \
		$(VENV)/bin/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
