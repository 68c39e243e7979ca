site_name: bppr_jax
site_description: Bayesian emulators of costly simulators
strict: true
use_directory_urls: false
exclude_docs: "*.py*"
hooks: [docs/site_pages.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_signatures.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - study.md
      - data.md
      - noise.md
      - convergence.md
      - prediction.md
      - analysis.md
      - loop.md
      - calibration.md
      - reliability.md
      - batches.md
      - storage.md
      - cli.md
      - ecosystem.md
      - migrating.md
  - Notebooks:
      - notebooks/1_friedman.md
      - notebooks/2_convergence.md
      - notebooks/3_calibration.md
      - notebooks/4_batch_and_optimise.md
      - notebooks/5_noise.md
      - notebooks/6_loop.md
      - notebooks/7_reliability.md
  - The method:
      - default-model.md
      - background.md
      - model.md
      - benchmarks.md
  - Reference:
      - reference.md
      - files.md
      - architecture.md
      - contributing.md
