site_name: jaxeiv
site_description: Errors-in-variables estimators and a GMM engine on JAX

theme:
  name: material
  features: [content.code.copy, navigation.sections]

nav:
  - Which estimator?: index.md
  - Coming from Stata or R: stata-and-r.md
  - Estimators: [linear.md, error-bars.md, generalised.md, lewbel.md, lewbel-system.md, cumulants.md, igmm.md, polynomials.md, curves.md]
  - Uncertainty: [standard-errors.md, inference.md]
  - Data and results: [files.md, formulas.md, tables-and-plots.md, command-line.md]
  - The engine: [own-moments.md, any-model.md, own-estimator.md, large-data.md, performance.md]
  - api.md
  - contributing.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
