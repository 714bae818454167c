site_name: ppsjax
site_description: Chirp estimation and phase tracking in noise, on JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [scripts/site_hooks.py]
plugins:
  - search:
      separator: '[\s\-,:;()/]+'  # Or a word in brackets, as in "(LFM)", is never found.
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
nav:
  - Home: index.md
  - Start: [choosing.md, conventions.md, files.md]
  - Your own model: own-models.md
  - Chirps: [chirps.md, recorded.md, components.md, captures.md, lines.md, impulsive-noise.md, arrays.md]
  - Phase: [phase-tracking.md, images.md]
  - At scale: [sweeps.md, rare-outliers.md, gradients.md]
  - Evidence: [claims.md, gallery.md, performance.md]
  - Notebooks:
      - notebooks/1-first-estimate.ipynb
      - notebooks/2-sweep.ipynb
      - notebooks/3-impulses-and-direction.ipynb
      - notebooks/4-range-image.ipynb
      - notebooks/5-learning.ipynb
      - notebooks/6-components.ipynb
      - notebooks/7-long-capture.ipynb
      - notebooks/8-own-model.ipynb
  - Reference: [api.md, code.md, CHANGELOG.md]
