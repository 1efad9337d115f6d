"""The `[[equipment]]` of a scenario: what transient windows need to know beyond the network's data."""

import itertools
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridmodel.settings import Interval, Positive, Settings, Time

_NotNegative = Annotated[float, Field(ge=0)]
_Reactance = Annotated[float, Field(gt=0, le=10)]
_Flux = Annotated[float, Field(ge=-1, le=1)]


class MachineData(Settings):
    model: Literal["classical", "park", "source"] | None = None
    """In place of `plant.machines`."""
    rating_mva: Positive | None = None
    """The base of all its per-unit values."""
    inertia: Interval | None = None
    """H."""
    damping: _NotNegative = 20.0
    """Torque per unit of speed deviation. It stands for the stabiliser too. As it acts against nominal speed, it adds
    to 1/`droop`."""
    ra: _NotNegative | None = None
    """The stator's resistance."""
    xdss: _Reactance | None = None
    """The reactance behind which its voltage stands: for Park's model, the subtransient one of both axes."""
    xd: _Reactance | None = None
    """The synchronous reactance in d. This and the next seven are for Park's model."""
    xq: _Reactance | None = None
    """Likewise in q."""
    xds: _Reactance | None = None
    """The transient reactance in d."""
    xqs: _Reactance | None = None
    """Likewise in q; equal to `xq` for a machine with one damper there."""
    xl: _Reactance | None = None
    """The stator's leakage reactance."""
    tq0s: Interval = 0.6
    """The transient open-circuit time constant in q."""
    td0ss: Annotated[Time, Field(ge=5e-3, le=1)] = 0.03
    """The subtransient one in d."""
    tq0ss: Annotated[Time, Field(ge=5e-3, le=1)] = 0.05
    """Likewise in q."""
    td0s: Interval | None = None
    """The field's open-circuit time constant."""
    exciter: bool = True
    """Whether it holds its voltage. If not, the field voltage stays as it is."""
    exciter_gain: Positive = 200.0
    """Field voltage per unit of voltage error. Its integral acts within a second."""
    ceiling: Positive = 4.0
    """The largest field voltage, unless 1.2 times that at the window's start is more."""
    governor: bool = True
    """Whether its power follows its speed."""
    droop: Annotated[float, Field(gt=0, le=1)] = 0.05
    """The change of speed that changes its power by its rating."""
    governor_time: Annotated[Time, Field(ge=0.01)] = 0.5
    """The lag of governor and turbine."""

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        for names in (("xl", "xdss", "xds", "xd"), ("xl", "xdss", "xqs", "xq"), ("td0ss", "td0s"), ("tq0ss", "tq0s")):
            given = [(name, value) for name in names if (value := getattr(self, name))]
            for (low, one), (high, other) in itertools.pairwise(given):
                if one > other or (one == other and low == "xl"):
                    raise ValueError(f"{low} = {one:g} must be below {high} = {other:g}")
        return self


class MotorData(Settings):
    share: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Of the load's active power. The rest, with what is left of its reactive power, stays a ZIP load."""
    loading: Annotated[float, Field(gt=0, le=1.2)] = 0.75
    """That power over the motor's rating, which is the base of the next keys."""
    inertia: Interval = 0.8
    """H of the motor and its load."""
    rs: _NotNegative = 0.02
    """The stator's resistance."""
    xs: Positive = 0.1
    """Its leakage reactance."""
    xm: Positive = 3.0
    """The magnetising reactance."""
    rr: Positive = 0.02
    """The rotor's resistance."""
    xr: Positive = 0.1
    """Its leakage reactance."""


class _Piece(Settings):
    element: str
    """Its element, or `"all"` for every one that can have it. A later table changes only the keys that it gives."""


class Machine(_Piece, MachineData):
    """A `gen`'s own data. Keys with no default are [typical for its rating](methods/transients.md#machines)."""

    kind: Literal["machine"]


class Motor(_Piece, MotorData):
    """A `load` that is an induction motor, in whole or in part. Every `motor` is one anyway."""

    kind: Literal["motor"]


class Converter(_Piece):
    """An `sgen`'s own data."""

    kind: Literal["converter"]
    current_limit: Annotated[float, Field(ge=1)] = 1.2
    """Over the current of its `sn_mva`, or else of its power."""


class Line(_Piece):
    """A `line`'s own model."""

    kind: Literal["line"]
    model: Literal["auto", "pi", "bergeron", "frequency-dependent"] | None = None
    """In place of `plant.lines`."""
    transposed: bool = True
    """If not, its phases lie side by side."""
    mutual_ratio: Annotated[float, Field(ge=0.3, lt=1)] = 0.8
    """Then, the mutual reactance of phases a and c over that of neighbours."""


class Saturation(_Piece):
    """A transformer's core saturates."""

    kind: Literal["saturation"]
    knee_pu: Annotated[float, Field(ge=1)] = 1.2
    """The flux at which it does, over that at rated voltage."""
    air_core_ratio: Positive = 2.0
    """The hv winding's reactance beyond the knee, over the leakage reactance."""
    residual_flux_pu: Annotated[list[_Flux], Field(min_length=3, max_length=3)] = Field(default=[0.0, 0.0, 0.0])
    """In each limb, if it is dead when a window opens."""


class Neutral(_Piece):
    """A transformer's star point is grounded through an impedance."""

    kind: Literal["neutral"]
    side: Literal["hv", "mv", "lv"] = "lv"
    """The winding."""
    resistance_ohm: _NotNegative = 0.0
    """Of that impedance."""
    reactance_ohm: _NotNegative = 0.0
    """Likewise."""


class Arrester(_Piece):
    """A surge arrester from each phase of a bus to ground, with i = current·(v/level)^exponent."""

    kind: Literal["arrester"]
    level_pu: Annotated[float, Field(gt=1)] = 2.2
    """The protective level, over the nominal peak voltage to ground."""
    current_ka: Positive = 10.0
    """The current at that level."""
    exponent: Annotated[float, Field(ge=2, le=100)] = 30.0
    """Of its curve."""


class Breaker(_Piece):
    """How a switch moves, or all the breakers of a branch."""

    kind: Literal["breaker"]
    pole_spread: Annotated[Time, Field(le=0.2)] = 0.0
    """Pole c moves this long after pole a, and pole b halfway between."""
    opening_time: Annotated[Time, Field(le=1)] = 0.04
    """From a relay's trip until the poles part. A scripted event gives that instant itself."""
    reclose: list[Annotated[Time, Field(ge=0.05)]] = Field(default=[])
    """The dead time after each trip, for as many trips as it recloses after."""
    fails: bool = False
    """Whether it ignores its relays. Then every other switch at its bus is tripped."""
    backup_delay: Time = 0.15
    """How long after the trip that happens."""


class Overcurrent(_Piece):
    """A relay on a breaker, or on each of a branch's. It has no direction."""

    kind: Literal["overcurrent"]
    pickup_ka: Positive
    """The phase current, rms, above which it times out."""
    ground_pickup_ka: Positive | None = None
    """Likewise for the sum of the three."""
    curve: Literal["definite", "inverse", "very-inverse", "extremely-inverse"] = "definite"
    """Its time over current, by IEC 60255."""
    time_multiplier: Positive = 0.1
    """Multiplies the time of an inverse curve."""
    delay: Time = 0.0
    """Is added to that."""


class Distance(_Piece):
    """A mho relay on a line's breaker, or on each of them."""

    kind: Literal["distance"]
    reach: Annotated[list[Annotated[float, Field(gt=0, le=20)]], Field(min_length=1)] = Field(default=[0.8, 1.2])
    """Of each zone, over the line's impedance."""
    delays: list[Annotated[Time, Field(le=10)]] = Field(default=[0.0, 0.3])
    """Of each zone."""

    @model_validator(mode="after")
    def _has_a_delay_for_each_zone(self) -> Self:
        if len(self.reach) != len(self.delays):
            raise ValueError(f"reach has {len(self.reach)} zones, and delays has {len(self.delays)}")
        return self


class Pmu(_Piece):
    """A PMU at a bus, which reports its voltage phasor and frequency from the waveforms."""

    kind: Literal["pmu"]


AnyEquipment = (
    Machine | Motor | Converter | Line | Saturation | Neutral | Arrester | Breaker | Overcurrent | Distance | Pmu
)
Equipment = Annotated[AnyEquipment, Field(discriminator="kind")]
