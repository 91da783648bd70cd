# Built by scripts/build_docs.sh, which adds the README and CONTRIBUTING.md.
site_name: kanops
theme: readthedocs
use_directory_urls: false
nav:
  - index.md
  - install.md
  - layers.md
  - migrating.md
  - performance.md
  - deploying.md
  - gpu.md
  - fitting.md
  - interpret.md
  - forecasting.md
  - files.md
  - models.md
  - accuracy.md
  - reference.md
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
