site_name: sk_portmanteau
theme: readthedocs
nav:
  - index.md
  - Using it:
      - choosing.md
      - pipelines.md
      - validation.md
      - models.md
      - forecasters.md
      - reports.md
      - migrating.md
  - Evidence:
      - calibration.md
      - families.md
      - when-to-gate.md
      - papers.md
      - performance.md
  - Reference:
      - methods.md
      - api.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: true
            filters: ["!^_", "!^get_test_params$"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
