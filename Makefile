# Needs only Python 3.11 or newer and make. Everything is installed in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
MPIEXEC ?= $(BIN)/mpiexec
PYTEST := $(BIN)/python -m pytest -q

# Both MPICH and Open MPI end a job that outlives this many seconds.
export MPIEXEC_TIMEOUT ?= 1200
export MPIEXEC
# The tests start hundreds of interpreters, which should not each compile the source.
unexport PYTHONDONTWRITEBYTECODE
# What runs on three processes, besides the tests marked many_ranks. The rest runs on two.
ON_THREE := test_parallel or test_files or (test_solids and (slab or inlet or plate))
# These send so many messages that seven processes on two cores would take minutes.
CHATTY := follows_changing or every_core_split or with_drag or shared_bases or level_channel \
	or (semi-staggered and (cells1 or cells2 or gmres))

# A short set that reaches every library.
ON_LOWEST := tests/ranks/test_data_files.py tests/ranks/test_data_coordinates.py \
	tests/ranks/test_data_tables.py tests/ranks/test_dense.py tests/ranks/test_flows.py \
	tests/ranks/test_images.py tests/ranks/test_whole_grid.py \
	tests/ranks/test_gravity.py tests/ranks/test_resolution.py tests/ranks/test_transport.py \
	tests/test_library.py tests/test_open_files.py tests/test_results.py tests/test_sparse.py

.PHONY: run test test-sweeps test-ranks test-commands test-lowest test-openmpi test-slurm \
	test-petsc test-vtk test-install lint bench clean

run: $(VENV)/.with-plot
	$(MPIEXEC) -n 2 $(BIN)/mpilr solve input/cavity.toml --overwrite
	$(BIN)/mpilr plot output/cavity.h5

# More processes than cores: have MPICH sleep while it waits, where it would spin.
test-ranks: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test-ranks: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 20
test: $(VENV)/.with-test
	$(PYTEST) -n 2 --dist worksteal
	$(call on-ranks,2,-m many_ranks)

test-sweeps: $(VENV)/.with-test
	$(PYTEST) -n 2 --dist worksteal -m sweep

test-ranks: $(VENV)/.with-test
	$(call on-ranks,2,-k "not (many_ranks or $(ON_THREE))")
	$(call on-ranks,3,-k "many_ranks or $(ON_THREE)")
	$(call on-ranks,7,-m many_ranks -k "not ($(CHATTY))")

# In an environment of its own, with the lowest version of each library that pyproject.toml allows.
test-lowest: BIN := $(abspath $(VENV))-lowest/bin
test-lowest: PYTEST := $(BIN)/python -m pytest -q
test-lowest: $(VENV)-lowest/.ready
	$(PYTEST) -n 2 --dist worksteal $(ON_LOWEST)
	$(call on-ranks,2,-k "test_parallel or test_files")

# The tests that involve MPI, under Debian's Open MPI (package openmpi-bin).
test-openmpi: export MPI4PY_LIBMPI := libmpi.so.40
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT := 1
test-openmpi: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
test-openmpi: MPIEXEC := mpiexec.openmpi --oversubscribe
test-openmpi: $(VENV)/.with-test
	$(PYTEST) -n 2 -m launch --ignore tests/test_stopping.py
	$(call on-ranks,2,-k "test_parallel or test_files or test_whole_grid")

# In an environment of its own, with conda-forge's PETSc and MPI.
CONDA ?= micromamba
test-petsc: export MPILR_PETSC := 1
test-petsc: BIN := $(abspath $(VENV))-petsc/bin
test-petsc: PYTEST := $(BIN)/python -m pytest -q
test-petsc: $(VENV)-petsc/.ready
	$(PYTEST) -n 2 -m "" tests/ranks/test_whole_grid.py
	$(call on-ranks,2,-k "test_whole_grid or (test_in_time and full) or (test_solids and not subspace)")

# Needs root, and Debian's slurm-wlm, munge, openmpi-bin and libpmix-dev.
test-slurm: $(VENV)/.with-test
	$(PYTEST) -m slurm

test-commands: $(VENV)/.with-test
	$(PYTEST) -n 2 --dist worksteal -m commands

test-vtk: $(VENV)/.with-test
	$(BIN)/pip install -q vtk
	$(PYTEST) -m vtk

test-install: $(VENV)/.with-test
	$(PYTEST) -m install

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Rewrites benchmarks/measurements.md and the manual's pictures; `make bench ONLY=paper` does one part.
# tests/test_project.py then fails until the manual's tables quote the new figures.
bench: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) $(VENV)-lowest $(VENV)-petsc .pytest_cache .mypy_cache .ruff_cache .hypothesis
	test ! -d output || find output -mindepth 1 ! -path output/README.md -delete

on-ranks = $(MPIEXEC) -n $(1) $(PYTEST) --with-mpi -x -p no:cacheprovider --timeout-method=thread tests/ranks $(2)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)-lowest/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/lowest.py > $(@D)/constraints.txt
	$(@D)/bin/pip install -q -c $(@D)/constraints.txt -e ".[mpich,plot,test]"
	@touch $@

$(VENV)-petsc/.ready: pyproject.toml
	test -x $(@D)/bin/pip || $(CONDA) create -q -y -p $(abspath $(@D)) -c conda-forge \
		python=3.11 pip mpich mpi4py petsc4py
	$(@D)/bin/pip install -q -e ".[plot,test]"
	@touch $@

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[mpich,plot,$*]"
	@touch $@
