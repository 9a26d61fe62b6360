# DOLFINx as its makers build it for conda-forge, with the other large libraries that we need.
# ./run makes this environment. To make it yourself:
#
#   conda env create -f environment.yml && conda activate thermo-oed && pip install .
name: thermo-oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas
  - python-gmsh
  - h5py
  - numba>=0.59
  - scipy>=1.10
  - plotly>=6
  - pip
