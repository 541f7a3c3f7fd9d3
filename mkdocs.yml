site_name: servicegym
site_description: Gymnasium environments for service operations, scored against the exact optimum
use_directory_urls: false
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    primary: blue grey

extra_css: [wide.css]
hooks: [docs/tools/outside_links.py]
exclude_docs: tools/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            heading_level: 2
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

nav:
  - Home: index.md
  - For researchers:
      - Start here: researchers.md
      - tutorial.md
      - guides/scoring.md
      - guides/limits.md
      - guides/rules.md
      - guides/transfer.md
      - guides/libraries.md
      - guides/training.md
      - guides/benchmarks.md
      - guides/own-system.md
      - guides/existing-mdps.md
      - guides/own-env.md
  - For managers:
      - Start here: managers.md
      - guides/staffing.md
      - guides/calls.md
      - guides/centre.md
      - guides/clinic.md
      - guides/clinic-records.md
      - guides/factory.md
      - guides/files.md
  - Envs:
      - envs/index.md
      - envs/release.md
      - envs/two-server-release.md
      - envs/two-class-release.md
      - envs/two-class-release-partial.md
      - envs/learning.md
      - envs/pool.md
      - envs/staffing.md
      - envs/clinic.md
      - envs/clinic-small.md
      - envs/factory.md
      - envs/criss-cross.md
      - envs/n-model.md
      - envs/reentrant.md
      - envs/networks.md
      - envs/centre.md
  - Measurements:
      - results.md
      - performance.md
      - papers.md
  - Reference:
      - Overview: reference.md
      - api/scoring.md
      - api/systems.md
      - api/agents.md
      - api/planning.md
      - glossary.md
      - citations.md
      - architecture.md
