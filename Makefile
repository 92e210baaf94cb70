# `make run` and `make test` need only Python 3.11 or later and make: both build .venv first.

PYTHON ?= python3
RANKS ?= 2
# The launcher ends the parallel tests after this many seconds, should they hang.
MPI_TEST_SECONDS ?= 900
SITE_MPIRUN ?= mpirun
LOWEST_TESTS ?= tests

BIN := .venv/bin
comma := ,
install = $(BIN)/python -m pip install -q --disable-pip-version-check -e '.[$(1)]' || \
	{ echo "If pip had to build a package (pymetis, on ARM Linux), it needs: sudo apt install g++ python3-dev" >&2; exit 1; }
parallel_tests = MPIEXEC_TIMEOUT=$(MPI_TEST_SECONDS) $(1) -n 3 \
	$(2)/python -m pytest -q --with-mpi -p no:cacheprovider parallel/tests

.PHONY: run test lint test-serial test-parallel test-laws test-slurm test-site-mpi test-lowest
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
	$(call parallel_tests,$(BIN)/mpirun,$(BIN))

# Optional: a long batch of random problems, judged by laws that every solution obeys.
test-laws: .venv/.test-installed
	PYTHONPATH=tests $(BIN)/python -m laws --count 500

# Optional: the Slurm job scripts under a private one-node Slurm. Needs Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/.test-installed
	$(BIN)/python -m pytest -q parallel/slurm

# Optional: the parallel tests under another MPI, such as Debian's openmpi-bin and libopenmpi-dev, in an environment
# without the mpich wheel; then the tests that start ranks themselves, with the mpirun and mpicc on the path.
# The variables let Open MPI 4 and 5 start more ranks than there are cores.
test-site-mpi: export OMPI_MCA_rmaps_base_oversubscribe = 1
test-site-mpi: export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
test-site-mpi: export OMPI_MCA_mpi_yield_when_idle = 1
test-site-mpi:
	$(PYTHON) -m venv .venv-site-mpi
	.venv-site-mpi/bin/python -m pip install -q --disable-pip-version-check -e '.[flame,plot]' \
		hypothesis pytest pytest-mpi sympy
	$(call parallel_tests,$(SITE_MPIRUN),.venv-site-mpi/bin)
	.venv-site-mpi/bin/python -m pytest -q tests/embedding tests/parallel tests/test_jobscripts.py \
		tests/cli/test_faults.py tests/cli/test_process.py tests/cli/test_stopping.py

# Optional: the tests with each dependency at the lowest version that pyproject.toml allows. Use Python 3.11.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python .ci/lowest_versions.py >.venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install -q --disable-pip-version-check -c .venv-lowest/constraints.txt \
		-e '.[mpich,flame,plot,test]'
	.venv-lowest/bin/python -m pytest -q $(LOWEST_TESTS)
	$(call parallel_tests,.venv-lowest/bin/mpirun,.venv-lowest/bin)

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
