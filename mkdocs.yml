site_name: bilevel
theme:
  name: material
  font: false # the site loads nothing from the network
  icon:
    logo: material/file-tree
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra_css:
  - assets/site.css
  - assets/studies.css
exclude_docs: |
  figures/
  hooks/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
hooks:
  - docs/hooks/mathematics.py
  - docs/hooks/search_from_disk.py
  - docs/hooks/studies.py
plugins:
  - search:
      separator: '[\s\-,;:!=+\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - md_in_html
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
nav:
  - Home: index.md
  - tutorial.md
  - Worked studies:
      - studies/hub.md
      - studies/bidding.md
      - studies/interdiction.md
      - studies/reformulations.md
  - Guide:
      - modelling.md
      - semantics.md
      - random-data.md
      - risk.md
      - nonlinear.md
      - guarantees.md
      - comparing.md
      - slow.md
      - from-pao.md
  - Plugins:
      - how-to/model.md
      - how-to/reformulation.md
      - how-to/solver.md
      - architecture.md
  - Methods:
      - methods/index.md
      - methods/auto.md
      - methods/closed-form.md
      - methods/kkt-branch.md
      - methods/kkt-bigm.md
      - methods/kkt-pao.md
      - methods/kkt-sos1.md
      - methods/kkt-indicator.md
      - methods/strong-duality.md
      - methods/reply-search.md
      - methods/shortest-paths.md
      - methods/local-search.md
      - methods/separate.md
      - methods/value-function.md
      - methods/branch-and-cut.md
      - methods/interdiction.md
      - methods/knapsack-interdiction.md
      - methods/decision-search.md
      - methods/global-bounding.md
      - methods/monotone.md
      - methods/scenario-search.md
      - methods/scenario-milp.md
      - methods/guaranteeing.md
      - methods/quasi-gradient.md
  - Models:
      - models/railway-hub.md
      - models/hub-search.md
      - models/hub-estimate.md
      - models/toll-setting.md
      - models/strategic-bidding.md
      - models/grid-interdiction.md
      - models/retail-tariff.md
      - models/knapsack-interdiction.md
      - models/portfolio.md
      - models/textbook.md
  - Reference:
      - commands.md
      - studies.md
      - results.md
      - solvers.md
      - tables.md
      - mps.md
      - api/core.md
      - api/plugin.md
  - benchmarks.md
  - glossary.md
