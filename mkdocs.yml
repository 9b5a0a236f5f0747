site_name: rwapg-jax
strict: true
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_", "!^tree_(un)?flatten$"]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true, dedent_subsections: true }
  - pymdownx.arithmatex: { generic: true, smart_dollar: true }
  - toc: { permalink: true }

nav:
  - Home: index.md
  - tutorial.md
  - how-to.md
  - Manual:
      - solving.md
      - operators.md
      - composite.md
      - imaging.md
      - sparse-models.md
      - own-model.md
      - derivatives.md
      - experiments.md
      - optax.md
      - jaxopt.md
      - nemos.md
      - devices.md
  - Background:
      - stopping.md
      - glossary.md
      - paper.md
      - theory.md
      - performance.md
      - architecture.md
      - changelog.md
  - Notebooks:
      - notebooks/paper.md
      - notebooks/real_data.md
      - notebooks/differentiable.md
      - notebooks/layers.md
      - notebooks/multipliers.md
      - notebooks/control.md
      - notebooks/pruning.md
  - Reference:
      - reference/rwapg_jax.md
      - reference/prox.md
      - reference/losses.md
      - reference/schedules.md
      - reference/experiments.md
      - reference/interop.jaxopt.md
      - reference/interop.sklearn.md
