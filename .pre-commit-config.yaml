# The checks with which .ci/run begins. They use the tools of the `dev` extra in the active
# environment, so nothing is fetched.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: Lint
        entry: ruff check .
        language: system
        pass_filenames: false
      - id: ruff-format
        name: Layout
        entry: ruff format --check .
        language: system
        pass_filenames: false
      - id: mypy
        name: Types
        entry: mypy
        language: system
        pass_filenames: false
        files: ^(ssjax/|pyproject\.toml)
      - id: lint-imports
        name: Layers
        entry: lint-imports
        language: system
        pass_filenames: false
        files: ^(ssjax/|pyproject\.toml)
