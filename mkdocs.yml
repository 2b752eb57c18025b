site_name: mfgflow
use_directory_urls: false  # The site then opens from its folder, without a server.
hooks: [docs/site.py]
watch: [README.md, notebooks]
extra_css: [docs/site.css]
extra_javascript: [mathjax/tex-svg-full.js]  # docs/site.py takes it from an installed package.
theme:
  name: material
  font: false
  # With a page's contents in the left column, a line of 100 characters fits a desktop.
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]
plugins:
  - search
  - ipynb
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 72
            docstring_section_style: list
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - toc: {permalink: true}
  - md_in_html
  - pymdownx.highlight: {pygments_lang_class: true}
  # Mathematics is written as GitHub reads it: between dollars, or in a fence named math.
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic}
validation:
  anchors: warn
  unrecognized_links: warn
  nav:
    omitted_files: ignore  # These are the reports and the READMEs to which the pages link.
nav:
  - README.md
  - First steps:
      - docs/first_steps.md
      - docs/sweeps.md
      - docs/comparing_runs.md
  - docs/games.md
  - How to:
      - docs/python.md
      - docs/roads.md
      - docs/your_game.md
      - docs/richer_games.md
      - docs/steady_states.md
      - docs/social_optimum.md
      - docs/operators.md
      - docs/your_network.md
      - docs/lightning.md
  - Notebooks:
      - notebooks/tour.ipynb
      - notebooks/sweep.ipynb
      - notebooks/inverse.ipynb
      - notebooks/lockdown.ipynb
      - notebooks/anarchy.ipynb
      - notebooks/economy.ipynb
  - Background:
      - docs/method.md
      - docs/solver.md
      - docs/performance.md
      - docs/paper.md
      - docs/architecture.md
  - Reference:
      - docs/reference/solving.md
      - docs/reference/training.md
      - docs/reference/predicting.md
      - docs/reference/results.md
      - docs/reference/writing_a_game.md
      - docs/reference/built_in_games.md
      - docs/reference/networks.md
      - docs/reference/errors.md
      - docs/configuration.md
      - docs/formats.md
      - docs/glossary.md
