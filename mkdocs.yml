# `make site` builds the manual. Its navigation comes from docs/README.md, through the hooks.
site_name: Starloop
strict: true
use_directory_urls: false  # so that the pages also open from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would load from a CDN
plugins: [search]
hooks: [docs/site/hooks.py]
extra_css: [site/manual.css]
exclude_docs: |
  /*.py
  /site/*.py
  /reference/*.toml
  __pycache__/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
