site_name: jaxmc
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - models.md
  - from-nuts.md
  - workflow.md
  - fields.md
  - proposals.md
  - custom.md
  - diagnostics.md
  - estimates.md
  - arviz.md
  - batching.md
  - algorithms.md
  - performance.md
  - architecture.md
  - api.md
  - reference.md
  - changelog.md
