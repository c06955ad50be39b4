site_name: diffchain
site_description: Differentiable chains of spheres, dipoles and T-matrices, in JAX
strict: true
use_directory_urls: false
exclude_docs: hooks/
not_in_nav: |
  /experiments/
  /LICENSE.md
  /CITATION.cff.md
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md]

nav:
  - Home: README.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/lmax.md
      - guides/particles.md
      - guides/disks.md
      - guides/t-matrix.md
      - guides/materials.md
      - guides/modes.md
      - guides/cells.md
      - guides/end.md
      - guides/design.md
      - guides/taper.md
      - guides/substrate.md
      - guides/finite-chain.md
      - guides/spectrum.md
      - guides/quality.md
      - guides/map.md
  - Gallery: gallery.md
  - Notebooks:
      - notebooks/1-the-paper.md
      - notebooks/2-dispersion-maps.md
      - notebooks/3-your-own-optax-loop.md
      - notebooks/4-a-broadband-matched-end.md
  - Background:
      - conventions.md
      - theory.md
      - accuracy.md
      - performance.md
      - paper.md
      - comparison.md
  - Reference:
      - command-line.md
      - specs.md
      - formats.md
      - Python:
          - reference/particles.md
          - reference/modes.md
          - reference/ends.md
          - reference/fields.md
          - reference/resonances.md
          - reference/design.md
          - reference/results.md
          - reference/plot.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - CHANGELOG.md

theme:
  name: material
  font: false
  icon:
    logo: material/dots-horizontal
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css: [site.css]

hooks:
  - docs/hooks/notebooks.py
  - docs/hooks/repository.py
  - docs/hooks/equations.py

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.details
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-_.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              # Griffe cannot see the fields of a NamedTuple. tests/reference checks the parameters.
              warn_unknown_params: false
