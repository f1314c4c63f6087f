site_name: vcftrl
site_description: Parameter-free FTRL with rescaled gradients, as Optax transformations
theme:
  name: material
  font: false
nav:
  - index.md
  - The paper's algorithm:
      - algorithm.md
      - optax.md
      - fitting.md
      - experiments.md
  - Training networks:
      - adamw.md
      - recipes.md
      - learner.md
  - In your code:
      - frameworks.md
      - constraints.md
  - Measurements:
      - benchmark.md
      - benchmark-method.md
      - speed.md
  - Proofs:
      - misprints.md
      - sharp-bounds.md
      - extensions.md
      - theorem-d.md
  - api.md
  - contributing.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
extra_css:
  - theme/style.css
hooks:
  - docs/theme/offline_formulas.py
  - docs/theme/source_links.py
exclude_docs: |
  theme/*.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false
