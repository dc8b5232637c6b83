"""Load steps on a large grid's linear loop, by sparse steps in time: a test, and no proof."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ....configs.designs.design_file import Design
from ....configs.experiments.metrics import share_spread
from ...norm import Array
from ..checks.settling import TEST_STEP, StepResponse
from ..model.grid_model import GridModel
from ..model.laws.choice import law_model
from ..model.matrices import pairs_of, sparse_laplacian

STEPPED_BUSES = 8


def simulated_response(design: Design, model: GridModel, gains: Array, ticks: int) -> StepResponse:
    """The worst of the test steps at the buses with the largest and the smallest ratings.

    `gains` has each generator's (k_V, k_I). The circuit takes one backward Euler step per tick,
    which leaves out ringing. Messages are a tick old, commands a tick late, and devices as slow
    as declared.
    """
    circuit, period = model.circuit, model.grid.control.period
    count, buses, rated = len(gains), len(circuit.capacitance), circuit.rated_current[:, None]
    coil = (circuit.inductance / (1 - gains[:, 0]) / period)[:, None]
    branch = 1 / (coil + ((circuit.resistance - gains[:, 1]) / (1 - gains[:, 0]))[:, None])
    line_coil = (circuit.line_inductance / period)[:, None]
    line = 1 / (line_coil + circuit.line_resistance[:, None])
    stored = (circuit.capacitance / period)[:, None]
    identity = sparse.csr_array(sparse.eye_array(buses))
    feeds = identity[circuit.bus_of].T
    across = identity[circuit.line_ends[:, 0]] - identity[circuit.line_ends[:, 1]]
    power = circuit.load_power - circuit.pv_power
    shunt = (
        circuit.load_conductance - power / model.bus_voltage**2 + (stored + feeds @ branch)[:, 0]
    )
    nodal = sparse_laplacian(buses, circuit.line_ends, line[:, 0]) + sparse.diags_array(shunt)
    solve = splu(sparse.csc_array(nodal)).solve

    law = law_model(model, pairs_of(model.grid.names, design.links), design.sharing)
    by_rating = np.argsort(model.load_ratings, kind="stable")
    stepped = np.union1d(by_rating[: STEPPED_BUSES // 2], by_rating[-STEPPED_BUSES // 2 :])
    load = identity[stepped].T.toarray() * TEST_STEP * model.load_ratings[stepped]
    follows = (period / (period + model.response_time))[:, None]
    refresh = np.maximum(np.ceil(model.refresh / period - 1e-9), 1).repeat(2)[:, None]

    voltage, flow = np.zeros_like(load), np.zeros((len(line), len(stepped)))
    current, applied, waiting = np.zeros((3, count, len(stepped)))
    state = np.zeros((law.state_count, len(stepped)))
    sent = np.zeros((2 * count + law.sent_count, len(stepped)))
    rows = [(0.0, 0.0, 0.0)]
    for tick in range(1, ticks + 1):
        applied, waiting = applied + follows * (waiting - applied), law.trims(state)
        source, carried = branch * (applied + coil * current), line * line_coil * flow
        voltage = solve(stored * voltage + feeds @ source - across.T @ carried - load)
        own = voltage[circuit.bus_of]
        current, flow = source - branch * own, carried + line * (across @ voltage)
        readings = np.stack([own, current], axis=1).reshape(2 * count, -1)
        readings = np.where(tick % refresh == 0, readings, sent[: 2 * count])
        heard, sent = sent, np.vstack([readings, law.sent(state)])
        state = law.advanced(state, law.terms(sent, heard))
        spread = share_spread(current / rated, np.maximum, np.minimum).max()
        error = 100 * np.abs(own.mean(axis=0)).max() / design.grid.rating.voltage
        rows.append((tick * period, spread, error))
        if not spread < 1e6:
            break
    return StepResponse(*np.array(rows).T)
