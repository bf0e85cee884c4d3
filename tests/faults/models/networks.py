"""Writes small pandapower networks to the working folder, and prints runpp's voltage at their loads."""

import pandapower as pp


def street(transformer, far_km):
    net = pp.create_empty_network()
    high, a, b, c = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4, 0.4))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, a, transformer)
    pp.create_line(net, a, b, 0.2, "NAYY 4x120 SE")
    pp.create_line(net, b, c, far_km, "NAYY 4x50 SE")
    return net


def save(net, name):
    pp.to_json(net, name + ".json")
    pp.runpp(net)
    print(name, net.res_bus.vm_pu[net.load.bus].round(5).tolist())


net = street("0.25 MVA 20/0.4 kV", 0.2)
pp.create_loads(net, [2, 3], 0.02, 0.005)
save(net, "plain-street")
net.line.loc[1, "in_service"] = False
save(net, "last-line-out")

net = street("0.25 MVA 20/0.4 kV", 0.2)
for bus in (2, 3):
    pp.create_load(net, bus, 0.045, 0.005, const_z_p_percent=60, const_i_p_percent=20, const_z_q_percent=100)
pp.create_sgen(net, 3, 0.03)
save(net, "zip-with-sgen")
