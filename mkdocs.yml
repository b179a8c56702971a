site_name: napari-psfit
site_description: Single-molecule localization in napari
site_dir: build/manual
use_directory_urls: false # so that the built pages also open from a folder
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

nav:
  - Getting started: index.md
  - Jobs:
      - 2d.md
      - 3d.md
      - channels.md
      - measuring.md
      - counting.md
      - tracking.md
      - microscope.md
      - many-movies.md
      - assess.md
      - camera.md
  - Methods:
      - methods.md
      - calibration.md
      - analysis.md
      - classic.md
      - benchmarks.md
  - Reference:
      - columns.md
      - widget.md
      - python.md
      - commands.md
      - movies.md
      - formats.md
      - gpus.md
      - any-model.md
  - For developers:
      - architecture.md
      - releasing.md
