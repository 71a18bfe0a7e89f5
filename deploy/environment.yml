# From the project's root: conda env create -f deploy/environment.yml
# conda brings Python. pip brings the rest, at the versions that Swell is tested with.
name: swell
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - ..
