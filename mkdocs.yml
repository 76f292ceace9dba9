site_name: rg_gym
use_directory_urls: false  # so that the built pages also open from disk

theme:
  name: readthedocs
  highlightjs: false  # Pygments colours the code, so the pages load nothing from elsewhere
  navigation_depth: 3
extra_css: [manual.css, code.css]

nav:
  - Home: index.md
  - Start with:
      - A shipped env: start.md
      - Your own equations: tutorial.md
      - Someone else's simulator: simulators.md
  - Questions: questions.md
  - Concepts:
      - The governor: governor.md
      - Guarantees: guarantees.md
      - Differences from the paper: paper.md
  - Guides:
      - Writing a plant: own-plant.md
      - Raw actions and unstable plants: backup.md
      - Checking a plant: stress.md
      - The envs: envs.md
      - Training: training.md
      - Demand profiles: profiles.md
      - Evaluation: evaluation.md
  - Reference:
      - API: api.md
      - Performance: performance.md
      - CUDA: cuda.md
      - Examples: examples.md
      - Upgrading: upgrading.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md

exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_if_no_docstring: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
