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
  - tutorial.md
  - One page for each job:
      - clusters.md
      - guide.md
      - categories.md
      - workflow.md
      - tables.md
      - cytometry.md
      - samples.md
      - batches.md
      - extending.md
      - scaling.md
  - Reference:
      - reading.md
      - command.md
      - preparation.md
      - designs.md
      - models.md
      - running.md
      - diagnostics.md
      - format.md
      - method.md
      - api.md
      - other-packages.md
      - references.md
  - Evidence:
      - accuracy.md
      - validation.md
      - paper.md
      - performance.md
  - contributing.md
