templates:
  trio:
    tags:
      <unit>A: {tolerance: 0.5}
      <unit>B: {tolerance: 1%}
      <unit>C: {tolerance: 0.5% span, range: [0, 100]}
    sections:
      <unit>: {period: 10s, relations: [<unit>A = <unit>B = <unit>C]}
