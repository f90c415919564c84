"""Tags and constants of the exchanger plant. The liquid is monoethanolamine solution (MEA)."""

from dataclasses import dataclass

from plants.exchanger.three_fluid import Coefficients, Duty


@dataclass(frozen=True)
class RigInstrument:
    description: str
    unit: str
    span: tuple[float, float]
    decimals: int  # as logged in Bell's Table 4
    noise: float  # standard deviation (Bell 4.6.1)


INSTRUMENTS = {
    "TX110": RigInstrument("Stripped MEA leaving the cooler", "degC", (0.0, 100.0), 1, 0.017),
    "TX177": RigInstrument("Cooling water leaving the cooler", "degC", (0.0, 100.0), 2, 0.017),
    "TX174": RigInstrument("Stripped MEA between exchanger and cooler", "degC", (0.0, 150.0), 1, 0.017),
    "TX172": RigInstrument("Spent MEA leaving the exchanger", "degC", (0.0, 150.0), 1, 0.017),
    "FX101": RigInstrument("MEA flow", "kg/s", (0.0, 0.6), 3, 0.0022),
    "FX124": RigInstrument("Cooling water flow", "kg/s", (0.0, 0.6), 3, 0.001),
    "TX173": RigInstrument("Stripped MEA entering the exchanger", "degC", (0.0, 150.0), 1, 0.017),
    "TX175": RigInstrument("Spent MEA entering the exchanger", "degC", (0.0, 100.0), 2, 0.017),
    "TX176": RigInstrument("Cooling water entering the cooler", "degC", (-10.0, 60.0), 2, 0.017),
}
TAGS = tuple(INSTRUMENTS)
OUTPUTS, INPUTS, CONTROLLED = TAGS[:4], TAGS[4:], TAGS[4:6]
SPANS = {tag: instrument.span for tag, instrument in INSTRUMENTS.items()}
PERIOD_S = 10.0

EXCHANGER = Coefficients(6528.5, 435.4, 283.6)  # Bell 2.6.3
COOLER = Coefficients(1348.5, 524.7, 417.8)  # Bell 2.6.4

# Bell 3.6. A T-name is the liquid's own temperature, and a TX-name what its thermowell has reached.
TIME_CONSTANTS_S = {"TX110": 36.0, "TX177": 45.0, "T174": 22.0, "TX174": 40.0, "T172": 12.0, "TX172": 100.0}
ABSORBER_DELAY_S = 40.0  # the spent MEA's flow follows the stripped MEA's by this much
T172_DELAY_S = 10.0  # T172 feels both flows this much later than T174 does


@dataclass(frozen=True)
class OperatingPoint:
    """Steady readings: the five inputs, and the temperature between the two units."""

    fx101: float
    fx124: float
    tx173: float
    tx175: float
    tx176: float
    tx174: float

    @property
    def inputs(self) -> tuple[float, ...]:
        return self.fx101, self.fx124, self.tx173, self.tx175, self.tx176

    @property
    def exchanger(self) -> Duty:
        return Duty(self.fx101, self.fx101, self.tx173, self.tx175)

    @property
    def cooler(self) -> Duty:
        return Duty(self.fx101, self.fx124, self.tx174, self.tx176)


PLANT2 = OperatingPoint(fx101=0.25, fx124=0.25, tx173=101.4, tx175=21.69, tx176=9.54, tx174=34.7)  # Bell's Table 4
