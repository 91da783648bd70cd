# Built by scripts/build_docs.sh, which adds the README and CONTRIBUTING.md.
site_name: kanops
theme: readthedocs
use_directory_urls: false
nav:
  - index.md
  - install.md
  - Tutorials:
      - tutorials/layer.md
      - tutorials/formula.md
      - tutorials/forecast.md
  - Guides:
      - choosing.md
      - layers.md
      - migrating.md
      - fitting.md
      - interpret.md
      - deploying.md
      - gpu.md
      - forecasting.md
      - files.md
      - models.md
  - Measurements:
      - performance.md
      - comparisons.md
      - accuracy.md
  - reference.md
  - kernels.md
  - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: { warnings: false }
