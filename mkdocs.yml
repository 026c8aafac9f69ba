site_name: cepstral_bayes
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
nav:
  - index.md
  - trials.md
  - rasters.md
  - own_models.md
  - model.md
  - spectra.md
  - solvers.md
  - sampler.md
  - checks.md
  - files.md
  - inferences.md
  - benchmarks.md
  - paper.md
  - architecture.md
  - glossary.md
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
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_attribute_values: false
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_"]
