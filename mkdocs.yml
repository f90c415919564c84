site_name: plantwatch
site_dir: dist/manual
strict: true
use_directory_urls: false  # so that the pages open straight from a disk
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet
  navigation_depth: 2
extra_css: [manual.css]
exclude_docs: |
  tools/
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - tutorial.md
  - operator.md
  - glossary.md
  - How-to guides:
      - how-to/commission.md
      - how-to/state-what-you-know.md
      - how-to/loops.md
      - how-to/own-model.md
      - how-to/connect.md
      - how-to/hmi.md
      - how-to/notify.md
      - how-to/deploy.md
      - how-to/status-page.md
      - how-to/act-on-an-alarm.md
      - how-to/maintain.md
  - Reference:
      - reference/commands.md
      - reference/config.md
      - reference/site.md
      - reference/metrics.md
      - reference/records.md
      - reference/findings.md
      - reference/model-file.md
      - reference/outputs.md
      - reference/notifications.md
      - reference/protocols.md
      - reference/compatibility.md
  - How it works:
      - how-it-works/diagnosis.md
      - how-it-works/methods.md
      - how-it-works/runtime.md
      - how-it-works/architecture.md
  - Measured results:
      - results/accuracy.md
      - results/performance.md
