site_name: dpsgym
exclude_docs: tools/
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions: [tables, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_options: {warnings: false}
nav:
  - Getting started: index.md
  - For RL researchers: for-rl.md
  - For control engineers: for-control.md
  - Results: results.md
  - Environments: environments.md
  - operate and shift: operate.md
  - Equipment and errors: equipment.md
  - Zones, costs and forecasts: objectives.md
  - Plants:
      - plants/index.md
      - plants/HeatExchanger.md
      - plants/PFR.md
      - plants/CounterFlowPFR.md
      - plants/FixedBed.md
      - plants/DoublePipe.md
      - plants/String.md
      - plants/Slab.md
      - plants/Bleaching.md
      - plants/BleachingMIMO.md
      - plants/CatalyticRod.md
      - plants/TubularReactor.md
      - plants/RecycleReactor.md
      - plants/MeltSpinning.md
      - plants/AerosolReactor.md
      - plants/HeatedBar.md
      - plants/HotSpotReactor.md
      - plants/SolarField.md
      - plants/Crystalliser.md
      - plants/Canal.md
      - plants/HotWaterPipe.md
      - plants/KuramotoSivashinsky.md
      - plants/UnstableTransport.md
      - plants/ReactionDiffusion.md
      - plants/Traffic.md
      - plants/Stefan.md
      - plants/PreheatedReactor.md
      - plants/DistrictHeating.md
      - plants/PelletBed.md
  - Controllers: controllers.md
  - JAX and gradients: jax.md
  - Your own plant: own-plant.md
  - Flowsheets and batches: flowsheets.md
  - Measured logs: logs.md
  - On a real plant: deploying.md
  - Your own agent: own-agent.md
  - Training: training.md
  - Comparing agents: comparing.md
  - Protocol: protocol.md
  - The papers, reproduced: reproduced/index.md
  - Sources: sources.md
  - Solvers: solvers.md
  - Analysis: analysis.md
  - Performance: performance.md
  - API: api.md
  - Map of the code: code-map.md
