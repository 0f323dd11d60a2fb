site_name: Sparsight
site_description: Sparse-coding solvers, with image denoising and face recognition built on them
use_directory_urls: false  # so that the site also works from a folder, with no server
docs_dir: build/manual  # `python -m docs.build` fills it

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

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
            heading_level: 2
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
      - When a result looks wrong: troubleshooting.md
      - CHANGELOG.md
  - Reference:
      - reference/commands.md
      - reference/denoise.md
      - reference/facerec.md
      - reference/solvers.md
      - reference/solvers.estimators.md
      - reference/imaging.md
      - How denoising works: denoising-details.md
      - How faces are named: naming-details.md
      - Solver options: solver-options.md
      - JSON and CSV: outputs.md
      - Limits and file formats: limits.md
      - Papers: papers.md
  - Results:
      - benchmarks.md
      - results/solvers.md
      - results/races.md
      - results/denoising.md
      - results/real-noise.md
      - results/kept.md
      - results/stacks.md
      - results/series.md
      - results/recognition.md
      - results/everyday.md
      - results/watchlists.md
      - results/library.md
      - results/families.md
      - results/dlib.md
      - results/growth.md
      - results/commands.md
      - results/wright.md
      - results/mpl-1.md
      - results/mpl.md
      - results/l1-review.md
      - results/srgsp.md
      - results/amp.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - training.md
      - gallery-format.md
      - library-format.md
      - data/README.md
