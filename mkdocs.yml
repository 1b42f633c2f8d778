site_name: pymoo-vmm
site_description: A pymoo algorithm that finds whole, accurate Pareto fronts in few evaluations
strict: true
# Links name files, so the built pages also open straight from the disk.
use_directory_urls: false

theme:
  name: material
  font: false  # web fonts would need the network
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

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
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Coming from NSGA-II: nsga2.md
      - Simulators, timeouts and workers: simulators.md
      - Journals and laboratories: laboratory.md
      - Integers, switches and choices: discrete.md
      - Noisy problems: noise.md
      - A region of interest: preferences.md
      - Large problems: large.md
      - From a front to a decision: deciding.md
      - MOEA/D and seeding: hybrid.md
      - Comparing solvers: comparing.md
  - Reference:
      - Options, results and statuses: reference.md
      - Gradients: gradients.md
      - Checkpoints: checkpoints.md
      - API: api.md
      - Benchmarks: benchmarks.md
  - Method and code:
      - The method: method.md
      - The search: search.md
      - Map of the code: code.md
