# conda env create -f environment.yml
name: fl-helpers
dependencies:
  - python>=3.11
  - pip
  - pip:
      - cloudpickle==3.1.3
      - ipykernel==7.4.0
      - ipython==9.19.1
      - ipywidgets==8.1.9
      - joblib==1.6.0
      - jupyterlab==4.7.0
      - matplotlib==3.11.2
      - nbclient==0.11.0
      - nbformat==5.11.1
      - nbval==0.11.0
      - numpy==2.4.6
      - pandas==3.1.2
      - papermill==2.7.0
      - scipy==1.17.1
      - seaborn==0.13.2
      - threadpoolctl==3.8.0
      - torch==2.13.0
      - tqdm==4.70.2
      - -e .
