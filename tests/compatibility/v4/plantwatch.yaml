version: 1
metrics: {listen: "127.0.0.1:19107"}
state_dir: state
notify:
  workshop: {url_env: WORKSHOP_URL, least_priority: low}
endpoints:
  dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}
  skid: {url: "modbus+tcp://127.0.0.1:5020", unit: 1, timeout: 500ms}
tags:
  TX110: {endpoint: dcs, node: "nsu=urn:plant;s=TX110", unit: degC, range: [0, 100], asset: 10-4471}
  TX177: {endpoint: dcs, path: Plant/TX177}
  TX174: {endpoint: dcs, node: "ns=2;i=1001", index: 4}
  TX172: {endpoint: skid, reference: 30001, type: int16, scale: 0.1, sentinels: [-32768]}
  FX101: {endpoint: skid, table: holding, address: 100, type: float32, order: CDAB}
  FX124: {endpoint: dcs, node: "nsu=urn:plant;s=FX124"}
  TX173: {endpoint: dcs, node: "nsu=urn:plant;s=TX173"}
  TX175: {endpoint: dcs, node: "nsu=urn:plant;s=TX175"}
  TX176: {endpoint: dcs, node: "nsu=urn:plant;s=TX176"}
sections:
  exchanger:
    period: 10s
    model: exchanger.model.json
    on_delay: 20s
    off_delay: 50s
    shelve_for: 2h
    write:
      fault: {endpoint: dcs, node: "nsu=urn:plant;s=exchanger.Fault"}
      flags:
        TX110: {endpoint: skid, table: coil, address: 0}
    commands:
      acknowledge: {endpoint: skid, table: coil, address: 20}
  tanks:
    model: two-tank.model.json
    method: ekf
