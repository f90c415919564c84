version: 1
state_dir: state
include: trio.yaml
units:
  TT-7: {template: trio}
