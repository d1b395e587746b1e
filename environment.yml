# `make` builds this in .conda/env. By hand: conda env create -f environment.yml
name: mh2m
channels:
  - conda-forge
# scripts/conda.sh reads this list as plain lines: one package on each, with no quotes.
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  # With BLIS, MUMPS stalls on two threads and CHOLMOD runs at half speed.
  - libblas=*=*openblas
  # An older one overwrites the library of libsqlite, and mypy then crashes.
  - sqlite>=3.40
  - c-compiler
  - make
  - pip
  - setuptools>=77
  - python-gmsh>=4.13
  # All that pyproject.toml asks for.
  - cffi>=1.15
  - matplotlib-base>=3.8
  - numpy>=2
  - pillow>=10
  - scipy>=1.13
  - threadpoolctl>=3.2
  - tifffile>=2024.1.30
  - tqdm>=4.60
  - adios2>=2.10
  - hypothesis
  - pytest
  - pytest-timeout
  - pytest-xdist
  - mypy>=1.20,<1.21
  - ruff>=0.16,<0.17
  # conda-forge's builds of these clash with DOLFINx's libraries and with NumPy 2.
  - pip:
      - imagecodecs>=2024.1.1
      - pynrrd>=1.0
