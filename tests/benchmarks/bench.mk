# `make bench` runs every section but the `STORED_SECTIONS`, and rewrites docs/method/benchmarks.md.
# `make bench BENCH="latency threads"` reruns those sections; `make bench BENCH=--quick` is a smoke test.
BENCH ?=
# Set BENCH_PYTHON or PEER_PYTHON to use an existing environment. The default of PEER_PYTHON is in harness.py.
BENCH_PYTHON ?= .venv-bench/bin/python
# The conda environment of Stan and stochvol. peers/samplers.py has the same default.
SAMPLERS_PREFIX ?= $(CURDIR)/.venv-bench-samplers
STAN_EXECUTABLES := $(patsubst tests/benchmarks/peers/stan/%.stan,$(SAMPLERS_PREFIX)/models/%,$(wildcard tests/benchmarks/peers/stan/*.stan))

.PHONY: bench bench-samplers

bench: $(if $(PEER_PYTHON),,.venv-bench-peers/installed)
bench: $(patsubst %/bin/python,%/installed,$(filter .venv-bench%,$(BENCH_PYTHON) $(PEER_PYTHON)))
	$(BENCH_PYTHON) -m tests.benchmarks $(BENCH)

.venv-bench/installed: pyproject.toml constraints.txt tests/benchmarks/requirements.txt
	$(call install,.venv-bench,--editable . --requirement tests/benchmarks/requirements.txt)

# `particles` requires NumPy 1, which has no wheel for Python 3.14. Its bootstrap filter also runs on NumPy 2.
.venv-bench-peers/installed: tests/benchmarks/requirements-3.14.txt
	python3.14 -m venv --clear .venv-bench-peers
	.venv-bench-peers/bin/pip install --quiet $(WHEELS_ONLY) --requirement $<
	.venv-bench-peers/bin/pip install --quiet $(WHEELS_ONLY) --no-deps particles==0.4
	touch $@

# Optional; requires micromamba. Without it, the section `samplers` is skipped.
bench-samplers: $(SAMPLERS_PREFIX)/bin/Rscript $(STAN_EXECUTABLES)

$(SAMPLERS_PREFIX)/bin/Rscript:
	micromamba create --yes --quiet --prefix $(SAMPLERS_PREFIX) --override-channels --channel conda-forge cmdstan r-stochvol

# CmdStan writes its output next to the source. The copy is unchanged by a checkout that only updates the timestamp.
$(SAMPLERS_PREFIX)/models/%: tests/benchmarks/peers/stan/%.stan | $(SAMPLERS_PREFIX)/bin/Rscript
	mkdir -p $(@D)
	cmp -s $< $@.stan || cp $< $@.stan
	micromamba run --prefix $(SAMPLERS_PREFIX) make --silent -C $(SAMPLERS_PREFIX)/bin/cmdstan STANCFLAGS=--O1 STAN_NO_RANGE_CHECKS=1 $@
