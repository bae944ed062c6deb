PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
CONTRACT := $(wildcard tests/contract/test_contract*.py)
SAMPLING := tests/spark/sample tests/cluster/test_sampling.py tests/auto/test_sampling.py
# The folder for the environments of other versions, which later runs reuse.
ENVS ?= build
TEST_WITH := CONTRACT='$(CONTRACT)' bash .ci/test-with

export SPARK_LOCAL_IP := 127.0.0.1

.PHONY: setup java demo test test-slow test-connect test-hosts test-postgresql test-versions test-oldest \
	test-spark40 test-newest lint reproduce bench measurements peers zip api-docs guide-outputs

setup: java $(READY)

java:
	@bash .ci/ensure-java

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@

demo: setup
	$(BIN)/sparkproto cluster examples/penguins.csv --explain species year --output build/demo --overwrite

test: setup
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

# Every seed of the quality tests, separate executors, Spark Connect, spark-submit and packaging.
test-slow: setup
	$(BIN)/python -m pytest -q -m "slow and not cluster and not hosts"
	$(BIN)/python -m pytest -q -m cluster --session cluster
	$(MAKE) test-connect

test-connect: setup
	$(BIN)/python -m pytest -q -m "" --session connect $(CONTRACT) $(SAMPLING)

# A master, a driver and two workers, each in Linux namespaces of its own. Skipped without root.
test-hosts: setup
	$(BIN)/python -m pytest -q -rfEs -m hosts tests/deployment/hosts

# The SQL of a model in a PostgreSQL that the test starts on loopback. It needs Debian's
# `postgresql`, or conda-forge's on the PATH.
test-postgresql: setup
	NEEDS_POSTGRESQL=1 $(BIN)/python -m pytest -q -m slow -k postgresql tests/export

# The default tests and the whole contract, classic and over Connect, on other versions.
# `make -j2 -O test-versions` runs two at a time.
test-versions: test-oldest test-spark40 test-newest

# OLDEST_PYTHON names a Python 3.10, where none is found.
test-oldest: setup
	python=$$(bash .ci/find-oldest-python '$(OLDEST_PYTHON)') && \
		SERVER_HOME=$$($(BIN)/python $(BIN)/find_spark_home.py) \
		$(TEST_WITH) "$$python" $(ENVS)/oldest 'pyspark[connect]==3.5.*' 'numpy<2' 'pyarrow<18'

# Only Spark differs from the pinned versions, so the tests that need no JVM are left out.
test-spark40: java
	ONLY=spark $(TEST_WITH) $(PYTHON) $(ENVS)/spark40 'pyspark[connect]==4.0.*'

test-newest: setup
	PINNED=$(BIN)/python $(TEST_WITH) $(PYTHON) $(ENVS)/newest 'pyspark[connect]>=4,<5'

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The papers' figures beside ours. SPARKPROTO_DATA names the folder of public data sets.
reproduce: setup
	@set -e; for script in jobs/benchmarks/reproduce_*.py; do \
		$(BIN)/python -m jobs.benchmarks.$$(basename $$script .py); done

# `make bench` compares clustering with its peers; `make bench-NAME` runs bench_NAME.py.
bench: bench-clustering bench-large_k

bench-%: peers
	$(BIN)/python -m jobs.benchmarks.bench_$* $(ARGS)

# Writes the tables of docs/measurements.md, in about an hour; ARGS="small scorer" writes only those.
measurements: peers
	$(BIN)/python -m jobs.build_measurements $(ARGS)

peers: setup
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[bench]'

# docs/reference/api.md, from the classes' parameters and docstrings.
api-docs: $(READY)
	$(BIN)/python -m jobs.build_api_docs

# Writes what the guide's examples print into its pages; PAGE=choose-k does so for one.
guide-outputs: $(READY)
	$(BIN)/python -m pytest -q -m slow tests/test_docs.py --refresh-docs \
		-k 'what_is_shown$(if $(PAGE), and $(PAGE))'

# The package as one file, for spark-submit --py-files.
zip:
	$(PYTHON) jobs/build_zip.py dist/sparkproto.zip
