"""Writes four pandapower networks into the working directory. Run each with `load.file = "flat.csv"`."""

from pathlib import Path

import numpy as np
import pandapower as pp

CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def street():
    net = pp.create_empty_network()
    mv, lv, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, mv)
    pp.create_transformer(net, mv, lv, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, lv, end, 0.3, "NAYY 4x150 SE")
    pp.create_load(net, end, 0.08, 0.02)
    return net


def cables(lengths_km, p_mw, q_mvar):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    for start, length_km in enumerate(lengths_km):
        pp.create_line(net, start, pp.create_bus(net, 20), length_km, CABLE)
    pp.create_load(net, 1, p_mw, q_mvar)
    return net


networks = {
    "cable-to-dead-bus": cables([20, 30], 1, 0.1),
    "cable-far-end": cables([30], 0.3, 0.8),
    "tap-without-neutral": street(),
    "warm-line": street(),
}
networks["cable-to-dead-bus"].bus.loc[2, "in_service"] = False
networks["tap-without-neutral"].trafo[["tap_neutral", "tap_pos"]] = np.nan, 2
networks["warm-line"].line[["temperature_degree_celsius", "alpha"]] = 80.0, 0.004
pp.set_user_pf_options(networks["warm-line"], consider_line_temperature=True)
for name, network in networks.items():
    pp.to_json(network, f"{name}.json")
Path("flat.csv").write_text("time,multiplier\n00:00,1\n12:00,1\n")
