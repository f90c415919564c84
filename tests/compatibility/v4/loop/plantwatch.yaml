version: 1
loops:
  FIC: {pv: PV, sp: SP, op: OP, mode: MODE, manual: [MAN, 1], valve: V, travel: [0, 100]}
sections:
  line: {period: 10s, outputs: [PV2], inputs: [LOAD], loops: [FIC]}
