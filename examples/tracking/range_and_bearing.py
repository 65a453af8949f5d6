"""Tracking a target from a radar's range and bearing, with unknown measurement noise.

The target passes west of the radar, where the bearing jumps from pi to -pi. `WrappedNormal` makes the filter compare
bearings along the shorter arc. The measurements are simulated from the model, so the true parameters are known.
"""

import numpy as np

import sbmi_framework as sbmi

TRUE_VALUES = {"range_sd": 1.0, "bearing_sd": 0.03}


class RangeAndBearing(sbmi.Model):
    """The state is the position (east, north) and its velocity, which is nearly constant."""

    parameters = {
        "range_sd": sbmi.Parameter(low=0, prior="log_normal(0, 1)"),
        "bearing_sd": sbmi.Parameter(low=0, prior="log_normal(-3, 1)"),
    }
    observation_names = ("range", "bearing")

    def initial(self, p):
        return sbmi.Normal([-100, 30, 0, -1], sd=[5, 5, 0.1, 0.1])

    def transition(self, x, p):
        east, north, east_velocity, north_velocity = x
        return sbmi.Normal(
            [east + east_velocity, north + north_velocity, east_velocity, north_velocity], sd=[0.1, 0.1, 0.02, 0.02]
        )

    def observation(self, x, p):
        east, north = x[:2]
        return [
            sbmi.Normal(np.hypot(east, north), sd=p.range_sd),
            sbmi.WrappedNormal(np.arctan2(north, east), sd=p.bearing_sd),
        ]

    def named_states(self, x, p):
        return {"east": x[0], "north": x[1]}


def main(step_count: int = 60, **options) -> sbmi.Engine:
    measurements = RangeAndBearing().simulate(TRUE_VALUES, step_count, seed=1).observations
    print("Bearings of every fifth step:", measurements[::5, 1].round(2))
    engine = sbmi.Engine(RangeAndBearing(), **options).update(measurements)
    print(engine.result().summary())
    print("\nThe truth:", TRUE_VALUES, "\nThe next bearings:", engine.forecast(3)["y[bearing]_q0.5"].round(3))
    return engine


if __name__ == "__main__":
    main()
