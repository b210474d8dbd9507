site_name: fimtorch
theme: readthedocs
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "/*.py\n__pycache__/"
validation: {omitted_files: warn, anchors: warn}
markdown_extensions: [tables, fenced_code]
extra_css: [manual.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_toc_entry: false
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Start: index.md
  - gallery.md
  - systems.md
  - model.md
  - solvers.md
  - studies.md
  - objectives.md
  - hardware.md
  - groups.md
  - antennas.md
  - pilots.md
  - morphing.md
  - scenes.md
  - physics.md
  - channels.md
  - extending.md
  - learning.md
  - unfolding.md
  - baselines.md
  - benchmarks.md
  - reproduction.md
  - joint.md
  - performance.md
  - files.md
  - glossary.md
  - api.md
  - development.md
