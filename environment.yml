# conda env create -f environment.yml && conda activate mh2m && make demo
name: mh2m
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - python-gmsh>=4.13
  - c-compiler
  - make
  - cffi>=1.15
  - matplotlib-base>=3.8
  - numpy>=2
  - scipy>=1.13
  - threadpoolctl>=3.2
  - tqdm>=4.60
  - pip
