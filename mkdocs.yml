site_name: tailprob
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            docstring_style: numpy
            docstring_section_style: list
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            line_length: 88
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - mathml
  - toc: {permalink: true, toc_depth: 3}
extra_css: [formulas.css]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
nav:
  - index.md
  - Tutorials:
      - tutorials/getting-started.md
      - tutorials/beam.md
      - tutorials/finite-elements.md
      - tutorials/queue.md
      - tutorials/amplifier.md
      - tutorials/flood.md
      - tutorials/slope.md
      - tutorials/bridge.md
      - tutorials/shaking.md
      - tutorials/wind-farm.md
      - tutorials/remote-models.md
  - Guide:
      - guide/terms.md
      - guide/inputs.md
      - guide/records.md
      - guide/fields.md
      - guide/models.md
      - guide/systems.md
      - guide/reading-a-result.md
      - guide/design.md
      - guide/service-life.md
      - guide/choosing-a-method.md
      - guide/cheap-models.md
      - guide/expensive-models.md
      - guide/coarse-models.md
      - guide/offline.md
      - guide/grids.md
      - guide/wind-and-ac.md
      - guide/dynamics.md
      - guide/noise.md
      - guide/other-tools.md
  - Methods:
      - methods/index.md
      - methods/engine.md
      - methods/region-search.md
      - methods/cheap-models.md
      - methods/evidence.md
      - methods/sweeps-and-design.md
      - methods/service-life.md
      - methods/form-sorm.md
      - methods/lines.md
      - methods/subset.md
      - methods/cross-entropy.md
      - methods/aloe.md
      - methods/grids.md
      - methods/rice.md
      - methods/noise.md
  - Reference:
      - reference/study-file.md
      - reference/command-line.md
      - reference/api.md
      - reference/sources.md
      - reference/architecture.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/automatic-method.md
      - benchmarks/questions.md
      - benchmarks/design.md
      - benchmarks/service-life.md
      - benchmarks/inputs.md
      - benchmarks/grids.md
      - benchmarks/dynamics.md
      - benchmarks/workers.md
      - benchmarks/offline.md
      - benchmarks/methods.md
      - benchmarks/times.md
