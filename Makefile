PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
BEAM_GO := v2.78.0
CMD ?= bash

# No client may look for a cloud metadata server.
export NO_GCE_CHECK := true
export AWS_EC2_METADATA_DISABLED := true

.PHONY: setup demo test test-slow test-services test-install lint bench fuzz stream-demo accuracy schemas pubsub prism flink

# It uses the development environment if there is one, and else a small one of its own.
DEMO := $(if $(wildcard $(READY)),.venv,.tools/demo)
demo: $(DEMO)/.installed
	$(DEMO)/bin/beam-dp demo

stream-demo: $(READY) .tools/kafka/.fetched
	$(BIN)/python -m testbed.stream_demo

test: $(READY)
	$(BIN)/pytest -n 2 -q

test-slow: $(READY)
	$(BIN)/pytest -n 2 -q -m slow

setup: $(READY) .tools/pubsub .tools/prism .tools/flink/job-server.jar .tools/kafka/.fetched \
	.tools/airflow/.installed

# Real servers and runners. Needs Go, a JDK, Maven and Chromium; fails if one cannot start.
test-services: setup
	tools/isolated.sh $(BIN)/pytest -q -n 2 --dist loadfile -m services

test-install: $(READY) .tools/kafka/.fetched
	$(BIN)/python -m testbed.installed

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY) .tools/pipelinedp/.installed .tools/pubsub .tools/flink/job-server.jar .tools/kafka/.fetched
	$(BIN)/python -m compileall -q beam_dp
	tools/isolated.sh $(BIN)/python -m benchmarks $(PARTS)

fuzz: $(READY)
	$(BIN)/pip install -q atheris
	mkdir -p .tools/fuzz
	$(BIN)/python -m tools.fuzz -max_len=16384 -max_total_time=$(or $(SECONDS),600) -artifact_prefix=.tools/fuzz/

accuracy: $(READY) .tools/pipelinedp/.installed
	$(BIN)/python -m benchmarks accuracy

schemas: $(READY)
	$(BIN)/python -m beam_dp.spec.schema > beam_dp/schemas/spec.json

pubsub: .tools/pubsub
	.tools/pubsub -port 8085

prism: .tools/prism
	.tools/prism --job_port=8073 --serve_http=false

flink: .tools/flink/job-server.jar
	tools/isolated.sh bash -c 'tools/flink/serve.sh 8099 > .tools/flink/log 2>&1 & \
		trap "kill $$!" EXIT; echo "Flink: localhost:8099, from this shell only."; $(CMD)'

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.tools/demo/.installed: pyproject.toml
	$(PYTHON) -m venv .tools/demo
	.tools/demo/bin/pip install -q -e '.[plots]'
	touch $@

.tools/pubsub: tools/pubsub/main.go tools/pubsub/go.mod
	cd tools/pubsub && go build -o $(CURDIR)/$@ .

.tools/prism: tools/build-prism.sh
	tools/build-prism.sh $(BEAM_GO) $(CURDIR)/$@

.tools/flink/job-server.jar: tools/flink/pom.xml
	mvn -B -q -f $< package
	touch $@

.tools/kafka/.fetched: tools/kafka/pom.xml
	mvn -B -q -f $< package
	touch $@

.tools/pipelinedp/.installed:
	$(PYTHON) -m venv .tools/pipelinedp
	.tools/pipelinedp/bin/pip install -q pipeline-dp apache-beam
	touch $@

.tools/airflow/.installed:
	$(PYTHON) -m venv .tools/airflow
	.tools/airflow/bin/pip install -q 'apache-airflow>=3.1,<4'
	touch $@
