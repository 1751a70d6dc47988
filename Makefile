# `make demo`, `make test` and `make bench` install what they need first. TORCH=cpu takes torch's small CPU build.
PYTHON ?= python3
TORCH ?= cuda
IMAGE ?= fiberparc:$(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' src/fiberparc/__init__.py)
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export VIRTUAL_ENV := $(CURDIR)/.venv

.PHONY: setup demo test lint bench lock image image-demo

setup: .venv/installed

.venv/installed: requirements.lock requirements-dev.lock pyproject.toml
	test -x .venv/bin/uv || { $(PYTHON) -m venv .venv && .venv/bin/python -m pip install --quiet uv; }
	containers/install.sh $(TORCH) requirements-dev.lock
	.venv/bin/uv pip install --quiet --no-deps --editable .
	.venv/bin/fiberparc setup
	touch $@

demo: setup
	.venv/bin/fiberparc demo

test: setup
	.venv/bin/pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/nextflow lint main.nf nextflow.config conf modules workflows

bench: setup
	.venv/bin/python benchmarks/speed.py $(ARGS)

lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate pyproject.toml --group dev -o requirements-dev.lock
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate pyproject.toml -c requirements-dev.lock -o requirements.lock

image:
	podman build $(BUILD_FLAGS) --build-arg TORCH=$(TORCH) --tag $(IMAGE) --file containers/Dockerfile .

image-demo: setup image
	.venv/bin/fiberparc demo build/image-demo -profile podman --container $(IMAGE)
