site_name: jaxph
site_description: Convex stochastic programs under risk measures, in JAX
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - modelling.md
      - multistage.md
      - risk.md
      - recipes.md
      - integers.md
      - gradients.md
      - analysis.md
      - stepping.md
      - smps.md
      - migrating.md
      - long-runs.md
      - devices.md
      - troubleshooting.md
  - Reference:
      - api.md
      - glossary.md
      - limits.md
  - Inside:
      - method.md
      - performance.md
      - architecture.md
