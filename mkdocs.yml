site_name: nbadmm_torch
site_description: Restore blurred, noisy photon-count images with a differentiable PyTorch layer
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, nbadmm_torch, notebooks]

# docs/hooks.py supplies index.md, options.md and the notebooks.
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-layer.md
      - tutorial-learning.md
      - tutorial-restore.md
  - The layer:
      - layer.md
      - training.md
      - measurements.md
      - regularisers.md
      - model-card.md
      - devices.md
      - deepinv.md
  - Restoring:
      - restoring.md
      - commands.md
      - psf.md
      - formats.md
  - Method and figures:
      - method.md
      - peers.md
      - benchmarks.md
      - paper.md
  - Reference:
      - reference.md
      - options.md
      - architecture.md
      - changelog.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^(get_extra_state|set_extra_state|extra_repr)$"]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
