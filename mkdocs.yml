site_name: msal-numpyro
strict: true
use_directory_urls: false  # The built site can then be read from the disk.
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # One entry may describe several arguments.
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Using it:
      - guide.md
      - clusters.md
      - samples.md
      - diagnostics.md
      - tables.md
      - cytometry.md
      - extending.md
      - scaling.md
      - other-packages.md
  - Reference:
      - api.md
      - method.md
      - format.md
      - references.md
  - Evidence:
      - accuracy.md
      - real-tables.md
      - validation.md
      - performance.md
      - paper.md
  - contributing.md
