# pip install '.[yaml]'
# python -m apache_beam.yaml.main --yaml_pipeline_file=beam-yaml.yaml --runner=...
pipeline:
  type: chain
  transforms:
    - type: ReadEvents
      config: {source: logs/*.csv, spec: office.yaml}
    - type: PrivateFilter
      config: {spec: office.yaml}  # also: model, mechanism, state, until, times, save_signal
    - type: WriteRelease
      config: {destination: out}

providers:
  - type: python
    config: {}
    transforms:
      ReadEvents: beam_dp.transforms.yaml.read_events
      PrivateFilter: beam_dp.transforms.yaml.private_filter
      WriteRelease: beam_dp.transforms.yaml.write_release
