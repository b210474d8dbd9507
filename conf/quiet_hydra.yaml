# Hydra itself writes nothing, so that a mistake is refused before any folder is made.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  help: {app_name: fimtorch}
  run: {dir: .}
  output_subdir: null
