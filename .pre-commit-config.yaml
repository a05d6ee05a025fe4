# The hooks run the tools of the `dev` extra, so they match .ci/run. Activate that environment.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: import-contracts
        name: import contracts
        entry: lint-imports
        language: system
        files: ^sk_portmanteau/
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^sk_portmanteau/
        pass_filenames: false
