# For conda, micromamba and repo2docker. The pinned versions are the ones with which the main job
# was run; conda-forge can lag behind requirements.lock. tests/test_install.py keeps the rest in
# step with pyproject.toml.
name: fluidlib
channels:
  - conda-forge
dependencies:
  - python=3.12
  - numpy=2.4.6
  - scipy=1.17.1
  - numba=0.68.0
  - pandas=3.0.6
  - python-calamine>=0.3
  - platformdirs>=4
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - matplotlib=3.11.2
  - llvmlite>=0.44
  - ipython>=8
  - jupyter_client>=8
  - nbformat>=5.7
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupytext>=1.16
  - papermill>=2.6
  - nbconvert>=7.16.5
  - mistune>=3
  - psutil>=5.9
  - pygments>=2.15
  - jinja2>=3.1
  - markupsafe>=2.1
  - pillow>=10
  - jupyter>=1.1
  - pip
  - pip:
      - ziamath>=0.12
      - -e .
