# scripts/run.sh finds or builds the environment, then runs a command in it.
RUN := bash scripts/run.sh

.PHONY: demo test lint figures bench
# The targets share one environment, so they must not build it side by side.
.NOTPARALLEL:

demo:
	@$(RUN) mh2m demo

# The tests start many interpreters, which should not each compile the package.
test:
	@PYTHONDONTWRITEBYTECODE= $(RUN) --extra test python3 -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint:
	@$(RUN) --extra lint sh -ec 'python3 -m ruff check .; python3 -m ruff format --check .; python3 -m mypy'

figures:
	@for script in demos/paper/experiment_*.py; do \
		echo "$$script"; \
		$(RUN) python3 "$$script" -o output/figures || exit; \
	done

bench:
	@$(RUN) python3 benchmarks/run.py $(ARGS)
