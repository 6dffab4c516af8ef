site_name: ssjax
site_description: A differentiable state-space engine for time-series econometrics, in JAX
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site needs no network and no server: no web fonts, and maths that is MathML already.
theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  favicon: assets/favicon.svg
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
      toggle: { icon: material/weather-sunny, name: Switch to light mode }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
    - toc.follow
extra:
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/site.css]

hooks: [scripts/website/hooks.py]
watch: [ssjax, notebooks, examples, CONTRIBUTING.md]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          inventories: []
          paths: [.]
          options:
            docstring_style: null
            extensions: [scripts/website/docstrings.py]
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - attr_list
  - def_list
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 4 }

nav:
  - Start:
      - index.md
      - Tutorial: tutorial.md
      - Which model do I need?: which-model.md
      - Coming from another package:
          - Signs and conventions: translations.md
          - statsmodels, statsforecast and arch: from-python.md
          - R: from-r.md
          - E4: from-e4.md
          - NAG: from-nag.md
          - XploRe: from-xplore.md
  - Guides:
      - Prepare and explore data:
          - Data and dates: data.md
          - Reading files: files.md
          - Bundled data: datasets.md
          - Transforms and correlograms: statistics.md
          - Unit roots and cointegration: unit-roots.md
          - Spectra and long memory: spectra.md
          - Regression and GMM: gmm.md
      - Build a model:
          - ARIMA: arima.md
          - Trends, seasons and cycles: components.md
          - Inputs and interventions: transfer-functions.md
          - Vector models: vector-models.md
          - Factors and nowcasts: factors.md
          - Volatility: volatility.md
          - Volatility of several series: vector-garch.md
          - Markov switching: regimes.md
          - Switching between linear models: switching.md
          - Counts, shares and heavy tails: non-gaussian.md
          - Your own state-space model: state-space.md
          - A model from the data alone: subspace.md
          - Parameters and size limits: models.md
      - Fit and check:
          - Fitting a model: estimation.md
          - Checking the residuals: diagnostics.md
          - Choosing and comparing models: comparing.md
          - Roots, responses and spectra: implied.md
      - Use a fit:
          - Forecasting: forecasting.md
          - Backtests: backtests.md
          - Value at risk: risk.md
          - Smoothing and seasonal adjustment: signal-extraction.md
          - Mixed frequencies: disaggregation.md
          - Plots: plots.md
          - Saving a fit: saved-files.md
      - Fit many series:
          - Fitting many series: batches.md
          - Sharing parameters: panels.md
          - Panels larger than memory: large-panels.md
      - Work with other tools:
          - The command: command.md
          - sktime and StatsForecast: adapters.md
          - Gradients and differentiable fits: embedding.md
          - Writing a family of models: extending.md
  - Notebooks:
      - Overview: notebooks.md
      - notebooks/1-box-jenkins.md
      - notebooks/2-components.md
      - notebooks/3-transfer-cointegration.md
      - notebooks/4-vector-garch.md
      - notebooks/5-regimes.md
      - notebooks/6-batches.md
      - notebooks/7-embedding.md
      - notebooks/8-nowcasting.md
      - notebooks/9-switching.md
      - notebooks/10-counts.md
      - Scripts:
          - A network that sets parameters: examples/neural_parameters.md
          - Sampling with NumPyro: examples/numpyro_nuts.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/components.md
      - reference/vector-models.md
      - reference/volatility.md
      - reference/regimes.md
      - reference/fitting.md
      - reference/batches.md
      - reference/forecasting.md
      - reference/states.md
      - reference/implied.md
      - reference/stats.md
      - reference/plot.md
      - reference/data.md
      - reference/adapters.md
      - reference/extend.md
  - Background:
      - Glossary: glossary.md
      - The likelihood: likelihood.md
      - Filters: filters.md
      - Published results: published.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: contributing.md
