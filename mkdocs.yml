# Zensical builds the manual from this file: `zensical serve`, or `zensical build --strict`.
site_name: stoichjax
site_description: Simulate, map and fit models of ecological stoichiometry
site_dir: build/site
# The pages then link to each other as files, so all but the search works without a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  font: false  # Fonts would be fetched from the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes

extra_css:
  - style.css

plugins:
  - search
  - macros:
      module_name: docs/references
      on_error_fail: true
      on_undefined: strict
      # A macro is called in a comment, which does not show when the page is read as a plain file.
      j2_variable_start_string: "<!-- insert"
      j2_variable_end_string: "-->"
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/spreadsheet.md
      - tutorials/desolve.md
      - tutorials/process-noise.md
  - Write a model:
      - guide/desolve.md
      - guide/own-model.md
      - guide/resources.md
      - guide/seasons.md
  - Explore a model:
      - guide/simulation.md
      - guide/bifurcations.md
      - guide/scan.md
      - guide/sweeps.md
      - guide/clusters.md
      - guide/sensitivity.md
  - Fit your data:
      - guide/tables.md
      - guide/fitting.md
      - guide/starts.md
      - guide/bayesian.md
      - guide/process-noise.md
  - Use the result:
      - guide/report.md
      - guide/thresholds.md
      - guide/forecasts.md
      - guide/design.md
      - guide/figures.md
      - guide/results.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/catalogue.md
      - reference/table-formats.md
      - reference/warnings.md
      - reference/file-format.md
      - reference/glossary.md
      - reference/bibliography.md
  - Validation:
      - validation/index.md
      - validation/generated-models.md
      - validation/papers.md
      - validation/accuracy.md
      - validation/calibration.md
      - validation/filter.md
      - validation/studies.md
      - validation/start-up.md
      - validation/speed-sweeps.md
      - validation/speed-bifurcations.md
      - validation/speed-fitting.md
  - limits.md
  - architecture.md
