# The manual as a site that needs no network: mkdocs build --strict
site_name: dask-svecchia
use_directory_urls: false
exclude_docs: /tools/  # the code that writes parts of these pages
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Tutorial:
      - From a CSV file to a report: tutorial.md
      - From a program to an emulator: first-campaign.md
  - How to:
      - Can I trust this emulator?: report.md
      - What does this plot mean?: plots.md
      - When can the error bars fail?: trust.md
      - What about categories, fidelities and noise?: ensembles.md
      - How do I have my simulator run for me?: campaigns.md
      - What if some runs crash?: failures.md
      - What if the output is a curve or a map?: fields.md
      - Which inputs matter, and what should I run next?: studies.md
      - How much do outputs vary, and how likely is a failure?: uncertainty.md
      - What is the best design within my limits?: trade-offs.md
      - Which parameters fit my measurements?: calibration.md
      - How do I use it in C, Fortran or another program?: export.md
      - How do I cross-validate, or fit many species?: sweeps.md
      - What do species and outputs share?: species.md
      - How do I use a cluster?: slurm.md
      - How do I use it from the shell?: commands.md
      - How do I use it from Python?: python.md
      - How do I move from R?: from-r.md
      - What does this message mean?: troubleshooting.md
  - The method:
      - How it works: method.md
      - How error bars are set: error-bars.md
      - Performance and accuracy: performance.md
      - Architecture: architecture.md
  - Reference:
      - Commands: reference/commands.md
      - Python: reference/python.md
      - Files and limits: formats.md
      - Glossary: glossary.md
