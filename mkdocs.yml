site_name: dct_encode
site_dir: build/manual
use_directory_urls: false  # So that the built manual opens from the disk.
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/hooks/tutorials.py]
exclude_docs: hooks/
nav:
  - index.md
  - tutorial_images.md
  - tutorial_sensors.md
  - method.md
  - encoding.md
  - whitening.md
  - streams.md
  - snntorch.md
  - spikingjelly.md
  - own-network.md
  - conversion.md
  - data.md
  - training.md
  - analysis.md
  - quantization.md
  - export.md
  - results.md
  - performance.md
  - gpu.md
  - paper.md
  - file-format.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^(extra_repr|[gs]et_extra_state)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
