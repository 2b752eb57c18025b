site_name: mfgflow
use_directory_urls: false  # The site then opens from its folder, without a server.
hooks: [docs/site.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences
validation:
  anchors: warn
  unrecognized_links: warn
  nav:
    omitted_files: ignore  # These are the reports and the READMEs to which the pages link.
nav:
  - README.md
  - docs/first_steps.md
  - docs/games.md
  - How to:
      - docs/roads.md
      - docs/your_game.md
      - docs/richer_games.md
      - docs/steady_states.md
      - docs/social_optimum.md
      - docs/operators.md
      - docs/sweeps.md
      - docs/your_network.md
      - docs/lightning.md
  - Background:
      - docs/method.md
      - docs/solver.md
      - docs/performance.md
      - docs/paper.md
      - docs/architecture.md
  - Reference:
      - docs/configuration.md
      - docs/formats.md
      - docs/python.md
      - reference.md
