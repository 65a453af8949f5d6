"""A stochastic SIR epidemic model whose transition is defined only by a simulator.

Each day, each susceptible person may be infected and each infectious person may recover. A fraction of the new cases
is reported. The reports are simulated from the model, so the true parameters are known. The fit takes a few seconds.
"""

import numpy as np

import sbmi_framework as sbmi

POPULATION = 5000
INITIAL_CASES = 10
REPORTING_RATE = 0.4
TRUE_VALUES = {"contact": 0.5, "recovery": 0.25}


class Epidemic(sbmi.Model):
    """The state is the number of susceptible people, of infectious people, and of new cases on that day."""

    parameters = {
        "contact": sbmi.Parameter(low=0, prior="log_normal(-1, 0.5)"),
        "recovery": sbmi.Parameter(0, 1, "beta(3, 9)"),
    }

    def initial(self, p):
        return sbmi.Simulator(lambda random: [POPULATION - INITIAL_CASES, INITIAL_CASES, 0])

    def transition(self, x, p):
        susceptible, infectious, _ = x

        def simulate_day(random):
            new_cases = random.binomial(susceptible, 1 - np.exp(-p.contact * infectious / POPULATION))
            return [
                susceptible - new_cases,
                infectious + new_cases - random.binomial(infectious, p.recovery),
                new_cases,
            ]

        return sbmi.Simulator(simulate_day)

    def observation(self, x, p):
        # A small rate of false reports gives every count a positive probability.
        return sbmi.Poisson(REPORTING_RATE * x[2] + 0.1)

    def derived(self, p):
        return {"reproduction_number": p.contact / p.recovery}


def main(days: int = 35, accuracy: float = 0.1) -> sbmi.Engine:
    reports = Epidemic().simulate(TRUE_VALUES, days, seed=1).observations
    engine = sbmi.Engine(Epidemic(), accuracy=accuracy).update(reports)
    print(engine.result().summary())
    print("\nThe truth:", TRUE_VALUES, "\nReports in the coming week:", engine.forecast(7)["y_mean"].round())
    return engine


if __name__ == "__main__":
    main()
