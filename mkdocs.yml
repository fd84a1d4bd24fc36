site_name: diffcdo
site_description: Portfolio credit derivatives in pure JAX
site_dir: build/site
use_directory_urls: false # so that it can be read from a folder
strict: true
exclude_docs: |
  /figures.py
  /hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false # or a reader's browser would fetch one
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [style.css]
hooks: [docs/hooks.py]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:SharedEntries"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - markets.md
      - tranches.md
      - structures.md
      - options.md
      - greeks.md
      - calibration.md
      - books.md
      - hedging.md
      - stress.md
      - future.md
      - daily.md
      - desk.md
      - results.md
      - jax.md
      - extending.md
  - Models:
      - models.md
      - gaussian.md
      - copulas.md
      - base-correlation.md
      - conditional-survival.md
      - dic.md
      - recovery.md
      - engines.md
  - Reference:
      - Python:
          - reference/index.md
          - reference/markets.md
          - reference/trades.md
          - reference/pricing.md
          - reference/models.md
          - reference/fitting.md
          - reference/files.md
          - reference/results.md
          - reference/extending.md
      - command-line.md
      - files.md
      - conventions.md
      - glossary.md
      - bibliography.md
  - About:
      - validation.md
      - performance.md
      - studies.md
      - architecture.md
