# `make docs` builds the manual as a site in build/site. A broken link, or a page that is not listed here, fails it.
# Zensical reads this file from build/manual, where build.py puts it.
site_name: qnet
validation: { invalid_links: true, invalid_link_anchors: true }

theme:
  font: false # the site fetches nothing
  features: [content.code.copy, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }
markdown_extensions: [pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - concepts.md
  - Guides:
      - guides/running.md
      - guides/watch.md
      - guides/topologies.md
      - guides/faults.md
      - guides/testing.md
      - guides/traces.md
      - guides/python.md
      - guides/programs.md
      - guides/netqasm.md
      - guides/squidasm.md
      - guides/adaptive.md
      - guides/packets.md
      - guides/capacity.md
      - guides/operating.md
      - guides/distributed.md
      - guides/plugins.md
      - guides/external.md
      - guides/sweeps.md
      - guides/hosts.md
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/scenarios.md
      - reference/results.md
      - reference/fault-costs.md
      - reference/records.md
      - reference/protocol.md
      - reference/physics.md
      - reference/validation.md
      - reference/performance.md
      - reference/paper.md
  - Internals:
      - architecture.md
      - internals/planning.md
      - internals/protocols.md
