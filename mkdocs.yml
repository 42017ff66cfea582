site_name: torch_fullqr
strict: true
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            allow_inspection: false
nav:
  - index.md
  - installing.md
  - conventions.md
  - reflectors.md
  - solvers.md
  - varpro.md
  - fitting.md
  - fitting_models.md
  - fitting_noise.md
  - fitting_global.md
  - fitting_method.md
  - distributed.md
  - cuda.md
  - migrating.md
  - derivatives.md
  - performance.md
  - api.md
  - architecture.md
