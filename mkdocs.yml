site_name: sk_portmanteau
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - How-to:
      - how-to/check-a-model.md
      - how-to/gate-a-search.md
      - how-to/select-for-a-panel.md
      - how-to/validate-a-backtest.md
      - how-to/correct-forecasts.md
      - how-to/use-a-cluster.md
      - how-to/other-libraries.md
      - how-to/monitor.md
      - how-to/run-in-ci.md
      - how-to/from-r-or-statsmodels.md
  - Reference:
      - reference/api.md
      - reference/command-line.md
      - reference/inputs.md
      - reference/models.md
      - reference/forecasters.md
      - reference/reports.md
      - reference/limits.md
      - reference/methods.md
      - reference/glossary.md
      - reference/compilation.md
      - reference/upgrading.md
      - reference/architecture.md
  - Evidence:
      - evidence/correction.md
      - evidence/calibration.md
      - evidence/families.md
      - evidence/rivals.md
      - evidence/monitoring.md
      - evidence/speed.md
      - evidence/gate.md
      - evidence/papers.md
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
