site_name: cepstral_bayes
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - model.md
  - spectra.md
  - solvers.md
  - checks.md
  - files.md
  - benchmarks.md
  - paper.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_"]
