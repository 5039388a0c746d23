site_name: jaxclf
site_description: Verified, differentiable explicit controllers for constrained linear plants, in JAX
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The site fetches nothing, so it works offline.
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - first-steps.md
      - method.md
      - problem.md
      - choosing.md
  - Use:
      - uncertainty.md
      - vertex-form.md
      - tracking.md
      - sensors.md
      - loops.md
      - recipes.md
      - tuning.md
      - templates.md
      - deployment.md
  - Evidence:
      - accuracy.md
      - performance.md
      - limits.md
      - paper.md
  - Reference:
      - api.md
      - file-format.md
      - architecture.md
