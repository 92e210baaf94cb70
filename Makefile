# `make run` and `make test` need only Python 3.11 or later and make: both build .venv first.

PYTHON ?= python3
RANKS ?= 2
# The launcher ends the parallel tests after this many seconds, should they hang.
MPI_TEST_SECONDS ?= 900
SITE_MPIRUN ?= mpirun

BIN := .venv/bin
comma := ,
install = $(BIN)/python -m pip install -q --disable-pip-version-check -e '.[$(1)]' || \
	{ echo "If pip had to build a package (pymetis, on ARM Linux), it needs: sudo apt install g++ python3-dev" >&2; exit 1; }

.PHONY: run test lint test-serial test-parallel test-slurm test-site-mpi
.NOTPARALLEL:

run: .venv/.run-installed
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m amrmg run $(CASE)

test: lint test-serial test-parallel

lint: .venv/.test-installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-serial: .venv/.test-installed
	$(BIN)/python -m amrmg compile
	$(BIN)/python -m pytest -q -n 2 --dist loadfile tests

test-parallel: .venv/.test-installed
	MPIEXEC_TIMEOUT=$(MPI_TEST_SECONDS) $(BIN)/mpirun -n 3 \
		$(BIN)/python -m pytest -q --with-mpi -p no:cacheprovider parallel/tests

# Optional: the Slurm job scripts under a private one-node Slurm. Needs Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/.test-installed
	$(BIN)/python -m pytest -q parallel/slurm

# Optional: the parallel tests under another MPI, such as Debian's openmpi-bin, in an environment without the mpich wheel.
test-site-mpi: | $(BIN)/pip
	$(PYTHON) -m venv .venv-site-mpi
	.venv-site-mpi/bin/python -m pip install -q --disable-pip-version-check -e . hypothesis pytest pytest-mpi
	MPIEXEC_TIMEOUT=$(MPI_TEST_SECONDS) $(SITE_MPIRUN) -n 3 \
		.venv-site-mpi/bin/python -m pytest -q --with-mpi -p no:cacheprovider parallel/tests

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "amrmg needs Python 3.11 or later; name one with: make PYTHON=python3.12" >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip, venv' 2>/dev/null || \
		{ echo "$(PYTHON) cannot make virtual environments. On Debian or Ubuntu: sudo apt install python3-venv" >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.run-installed: pyproject.toml | $(BIN)/pip
	@echo "Installing amrmg and its dependencies into .venv"
	@$(call install,mpich)
	@touch $@

.venv/.test-installed: pyproject.toml | $(BIN)/pip
	@echo "Installing amrmg and its test tools into .venv"
	@$(call install,mpich$(comma)test)
	@touch $@ .venv/.run-installed
