site_name: Sparsight
site_description: Sparse-coding solvers, with image denoising and face recognition built on them
use_directory_urls: false  # so that the site also works from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]  # adds the README and the reference

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - Denoising: denoise.md
      - Naming faces: facerec.md
      - Photo libraries: library.md
      - Choosing a solver: solvers.md
      - From SPAMS, scikit-learn or bm3d: switching.md
      - Batches and clusters: batches.md
      - Face databases: databases.md
      - Limits and file formats: limits.md
      - Papers: papers.md
      - CHANGELOG.md
  - Reference: []
  - Results:
      - benchmarks.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - training.md
      - gallery-format.md
      - library-format.md
      - data/README.md
