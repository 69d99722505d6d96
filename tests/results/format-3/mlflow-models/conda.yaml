channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - mlflow==3.19.0
  - sparkl1[mlflow]==0.2.0
name: mlflow-env
