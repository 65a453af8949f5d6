PYTHON ?= python3.15
# `make lock UPGRADE=` keeps the present versions, and only follows a change of the dependencies.
UPGRADE ?= --upgrade
# The tests start many processes, each of which would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

comma := ,
UV := uv==0.14.1
# A dependency without a wheel for this Python is an error, instead of a source build.
WHEELS_ONLY := --only-binary :all:

# $(call install,ENVIRONMENT,WHAT). Constraints do not reach pip's isolated builds, so the backend is installed first.
define install
	$(PYTHON) -m venv --clear $(1)
	$(1)/bin/pip install --quiet $(WHEELS_ONLY) --constraint constraints.txt hatchling editables
	$(1)/bin/pip install --quiet $(WHEELS_ONLY) --constraint constraints.txt --no-build-isolation $(2)
	touch $(1)/installed
endef

.PHONY: demo test lint collect-tests test-sktime docs notebook lock

demo: .venv/installed
	.venv/bin/sbmi demo

test: .venv-dev/installed
	$(MAKE) --jobs 2 lint collect-tests
	.venv-dev/bin/pytest -n auto --dist loadfile --no-loadscope-reorder

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

# The first collection compiles bytecode and kernels. Without this step, every worker would compile the same ones.
collect-tests: .venv-dev/installed
	.venv-dev/bin/pytest --collect-only -qqq

# All of sktime's own checks, which take minutes. `make test` runs a few of them.
test-sktime: .venv-dev/installed
	SBMI_ALL_SKTIME_CHECKS=1 .venv-dev/bin/pytest tests/test_sktime.py

# Any warning, such as a broken link, fails the build. Pages are partly made from the source, so all are built anew.
docs: .venv-docs/installed
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

# Runs the notebook in a kernel. The copy with outputs goes to build/, and the original stays without them.
notebook: .venv-docs/installed
	mkdir -p build
	cp examples/backtests/from_file_to_backtest.ipynb build/
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" jupyter-execute --inplace build/from_file_to_backtest.ipynb

lock: .venv-lock/installed
	.venv-lock/bin/uv pip compile pyproject.toml --extra dev --universal --python-version 3.15 $(WHEELS_ONLY) \
		$(UPGRADE) --quiet --no-annotate --custom-compile-command "make lock" --output-file constraints.txt
	.venv-lock/bin/uv pip compile docs/requirements.in --constraint constraints.txt --universal --python-version 3.15 \
		$(WHEELS_ONLY) $(UPGRADE) --quiet --no-annotate --custom-compile-command "make lock" --output-file docs/requirements.txt

.venv/installed: pyproject.toml constraints.txt
	$(call install,.venv,--editable .)

# uv installs this large environment several times faster than pip.
.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear .venv-dev
	.venv-dev/bin/pip install --quiet $(WHEELS_ONLY) $(UV)
	.venv-dev/bin/uv pip install --quiet --system-certs --python .venv-dev $(WHEELS_ONLY) --constraint constraints.txt \
		--build-constraint constraints.txt --editable ".[dev]"
	touch $@

.venv-docs/installed: pyproject.toml constraints.txt docs/requirements.txt
	$(call install,.venv-docs,--no-compile --requirement docs/requirements.txt --editable ".[frames$(comma)plot$(comma)testing]")

.venv-lock/installed: .python-version
	$(PYTHON) -m venv --clear .venv-lock
	.venv-lock/bin/pip install --quiet $(WHEELS_ONLY) $(UV)
	touch $@

include tests/benchmarks/bench.mk
