site_name: sk_portmanteau
theme: readthedocs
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
