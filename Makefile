PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEEDS_NO_SETUP = not (sweep or cluster or packaging or airflow or hosts)
export PIP_DISABLE_PIP_VERSION_CHECK = 1
export SPARK_LOCAL_IP = 127.0.0.1
# Without cached bytecode, every Spark worker compiles numpy, scipy and pandas again.
unexport PYTHONDONTWRITEBYTECODE
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test test-in-process test-classic test-connect lint test-slow test-floor test-runtimes test-airflow
.PHONY: test-slow-connect test-clusters test-all-runtimes test-hosts dist benchmark sweep experiments terabyte

$(VENV)/ready: pyproject.toml
	@echo "Installing into $(VENV), once."
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@touch $@

demo: $(VENV)/ready
	@$(BIN)/spark-submit --properties-file conf/laptop.conf \
		--driver-java-options -Dlog4j2.configurationFile=conf/errors.log4j2.properties jobs/demo.py

# A process can hold a classic session or a Connect one. Here Connect gets only its own tests.
test: $(VENV)/ready
	@OPENBLAS_NUM_THREADS=1 $(MAKE) --jobs=3 --output-sync test-in-process test-classic test-connect

test-in-process: $(VENV)/ready
	$(BIN)/pytest --no-spark

# The tests in process have one thread and take longest, so the JVMs give way to them.
test-classic: $(VENV)/ready
	nice $(BIN)/pytest --classic

test-connect: $(VENV)/ready
	nice $(BIN)/pytest --connect -m connect

lint: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-slow: $(VENV)/ready
	$(BIN)/pytest -m 'slow and not sweep'

# The tests that are marked `runtime` meet Connect in test-runtimes.
test-slow-connect: $(VENV)/ready
	$(BIN)/pytest --connect -m '$(NEEDS_NO_SETUP) and not (connect or runtime)'

test-clusters: $(VENV)/ready
	$(BIN)/pytest -m '(cluster or packaging) and not sweep'

# A master and two workers, in network namespaces.
test-hosts: $(VENV)/ready
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.jobs.hosts $(BIN)/pytest -m hosts

# The oldest libraries that are supported are those of Databricks Runtime 15.4.
test-floor:
	.ci/runtime 15.4 --no-spark

# The oldest classic Spark, the newest runtime's Connect, and the oldest Connect client.
test-runtimes:
	.ci/runtime 15.4 -m 'runtime and not sweep'
	.ci/runtime 17.3 -m 'runtime and not sweep' --connect
	.ci/runtime 15.4 -m runtime --connect tests/spark/test_engines.py tests/spark/test_frames.py

test-all-runtimes:
	set -e; for runtime in 15.4 16.4 17.3; do \
		.ci/runtime $$runtime -m runtime; .ci/runtime $$runtime -m runtime --connect; \
	done

.venv-airflow/ready:
	$(PYTHON) -m venv .venv-airflow
	.venv-airflow/bin/pip install --quiet --no-compile 'apache-airflow==3.3.*' apache-airflow-providers-apache-spark
	touch $@

test-airflow: $(VENV)/ready .venv-airflow/ready
	$(BIN)/pytest -m airflow

# A wheel for pip, and the same file as a zip for --py-files.
dist: $(VENV)/ready
	rm -rf dist
	$(BIN)/python -m build --wheel
	cp dist/sparkl1-*.whl dist/sparkl1.zip

# The peers in R need Debian's r-cran-quantreg, r-cran-conquer and libopenblas0-pthread.
benchmark: $(VENV)/ready
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.peers --chart docs/images/benchmark.png
	$(BIN)/python -m benchmarks.overheads
	$(BIN)/python -m benchmarks.remedies
	$(BIN)/python -m benchmarks.scoring
	$(BIN)/python -m benchmarks.scoring --connect

sweep: $(VENV)/ready
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m sweep
	$(BIN)/python -m benchmarks.sweep
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.lp_sweep

experiments: $(VENV)/ready
	$(BIN)/python -m benchmarks.conditioning
	$(BIN)/python -m benchmarks.sampling --runs 20
	$(BIN)/python -m benchmarks.imbalanced
	$(BIN)/python -m benchmarks.calibration
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.coverage

terabyte: $(VENV)/ready
	spark-submit --properties-file conf/laptop.conf --driver-memory 1g jobs/terabyte.py
