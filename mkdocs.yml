site_name: aoi-gym
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/typeset.py, docs/tutorial_page.py]
validation:
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api]  # `make docs` installs a copy there, with agents/ and baselines/ inside
          options:
            heading_level: 3
            docstring_options:  # Otherwise each line under `Returns:` is a result of its own.
              returns_multiple_items: false
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 80
            members_order: source
            show_symbol_type_heading: true
            separate_signature: true
            signature_crossrefs: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - From the env to a study:
      - env.md
      - model.md
      - solver.md
      - agents.md
      - first-study.md
      - benchmark.md
      - plots.md
  - Results: [leaderboard.md, why.md]
  - Other problems:
      - network-env.md
      - sources-env.md
      - own-model.md
      - budget.md
      - simulation.md
      - many-sources.md
      - links.md
      - logs.md
  - Reference:
      - own-agent.md
      - details.md
      - formats.md
      - performance.md
      - glossary.md
      - architecture.md
  - API reference:
      - Overview: api.md
      - api/solving.md
      - api/envs.md
      - api/sources.md
      - api/policies.md
      - api/baselines.md
      - api/training.md
      - api/plotting.md
      - api/traces.md
      - api/value-iteration.md
  - Proofs and sources: [method.md, references.md]
