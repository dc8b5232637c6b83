"""Four masses joined by springs: local gains and links, from a model and then from data.

Run it as `python examples/mass_chain.py`.
"""

import numpy as np
from scipy.signal import cont2discrete

from gridloop.design.network import (
    SampleBound,
    Subsystem,
    design_global,
    design_local,
    from_data,
    global_margin,
    local_margin,
)

# Each mass has a position and a speed. Its actuator and the springs both apply a force.
A, B = np.array([[0.0, 1.0], [-1.0, -1.0]]), np.array([[0.0], [1.0]])
STIFFNESS = np.array([[2, -2, 0, 0], [-2, 2.1, -0.1, 0], [0, -0.1, 1.1, -1], [0, 0, -1, 1]])
SPRING_FORCES = np.kron(-STIFFNESS, [1, 0])
STEP, DISTURBANCE = 0.1, 1e-4


def design(title: str, masses: list[Subsystem], nu_max: float) -> None:
    local_designs = [design_local(mass, nu_max=nu_max) for mass in masses]
    network = design_global(masses, local_designs, coupling=SPRING_FORCES)
    margin = min(
        *map(local_margin, masses, local_designs),
        global_margin(masses, local_designs, network, SPRING_FORCES),
    )
    print(f"{title}: gamma {network.supply.gamma:.2f}, least margin {margin:.1e}")
    print("  links:", ", ".join(f"{sender} to {receiver}" for receiver, sender in network.links))


def recorded_mass(random: np.random.Generator) -> Subsystem:
    """Push one mass at random, and return every model that agrees with what it did."""
    a, b, *_ = cont2discrete((A, B, np.eye(2), 0 * B), STEP)
    pushes, springs = random.choice([-1.0, 1.0], (2, 500, 1))
    states = [np.zeros(2)]
    for force in pushes + springs:
        states.append(a @ states[-1] + b @ force + random.uniform(-DISTURBANCE, DISTURBANCE, 2))
    return from_data(states, pushes, SampleBound(DISTURBANCE * 2**0.5), physical=springs, dt=STEP)


if __name__ == "__main__":
    design("From the model, in continuous time", [Subsystem(A, B, e=B)] * 4, nu_max=0.3)
    random = np.random.default_rng(0)
    design("From data, every 0.1 s", [recorded_mass(random) for _ in range(4)], nu_max=3.0)
