"""Small circuits from random mixes of OpenDSS's features, and their time series in the plain engine."""

import random
from functools import cache

import numpy as np
import opendssdirect

import cosim
from tests.circuits import case_of, write

STEPS = 24


def series(rng, count, low=0.2, high=1.0):
    return f"({' '.join(f'{rng.uniform(low, high):.3f}' for _ in range(count))})"


def shape(rng, name, folder):
    values = np.array([rng.uniform(0.2, 1) for _ in range(24)])
    (folder / f"{name}.csv").write_text("\n".join(map(str, values)))
    values.astype("<f4").tofile(folder / f"{name}.sng")
    values.astype("<f8").tofile(folder / f"{name}.dbl")
    kinds = (
        f"npts=24 interval=1 mult={series(rng, 24)}",
        f"npts=12 interval=2 mult={series(rng, 12)} qmult={series(rng, 12)}",
        f"npts=8 minterval=180 mult={series(rng, 8, 1, 5)} action=normalize",
        f"npts=17 sinterval=3600 pmult={series(rng, 17)}",
        f"npts=5 interval=0 hour=(0 5 11 18 24) mult={series(rng, 5)}",
        f"npts=5 interval=0 hour=(0 5 11 18 24) mult={series(rng, 5)} interpolation=edge",
        f"npts=24 interval=1 mult={series(rng, 24, 1, 9)} useactual=yes",
        f"npts=24 interval=1 mult={series(rng, 24, 1, 9)} qmult={series(rng, 24)} useactual=yes",
        f"npts=24 interval=1 csvfile={name}.csv",
        f"npts=24 interval=1 mult=(file={name}.csv)",
        f"npts=24 interval=1 sngfile={name}.sng",
        f"npts=24 interval=1 memorymapping=yes mult=(dblfile={name}.dbl)",
        "",
    )
    return f"New LoadShape.{name} {rng.choice(kinds)}"


def load(rng, i):
    bus, phase = rng.choice("bcd"), rng.randint(1, 3)
    wiring = (
        f"{bus} kv=0.4",
        f"{bus} kv=0.4 conn=delta",
        f"{bus}.{phase} phases=1 kv=0.23",
        f"{bus}.1.2 phases=1 conn=delta kv=0.4",
    )
    size = (
        f"kw={rng.uniform(1, 9):.2f} pf=0.93",
        "kw=4 kvar=-1",
        "kva=5 pf=-0.9",
        "xfkva=10 allocationfactor=0.4",
        "kwh=900 cfactor=3",
    )
    models = (
        "1",
        "2",
        "3",
        "4 cvrwatts=0.7 cvrvars=2.5",
        "5",
        "6",
        "7",
        "8 zipv=(0.3 0.3 0.4 0.5 0.2 0.3 0.6)",
    )
    follows = (
        rng.choice(["yearly", "yearly", "daily", *["duty"] * (i > 0)])
        + f"=s{rng.randrange(3) if i else 'un'}"
    )
    extra = ("", "", "status=fixed", "status=exempt", "growth=g", "vminpu=0.98", "enabled=no")[
        : 7 if i else 2
    ]
    return (
        f"New Load.l{i} bus1={rng.choice(wiring)} {rng.choice(size)} model={rng.choice(models)} "
        f"{follows} {rng.choice(extra)}"
    )


def devices(rng):
    inverter = rng.choice(
        ["mode=voltvar vvc_curve1=vv", "mode=voltwatt voltwatt_curve=vw", "mode=wattpf wattpf_curve=wp"]
    )
    pv = f"New PVSystem.pv bus1=c kv=0.4 kva=25 pmpp=22 {rng.choice(['yearly', 'daily'])}=sun"
    battery = (
        f"New Storage.st bus1=d kv=0.4 kwrated=12 kva=13 kwhrated=40 %stored={rng.choice([25, 60, 100])}"
    )
    controller = "New StorageController.sc element=Line.ab"
    capacitor = "New Capacitor.cap bus1=c kv=0.4"
    switched = "New CapControl.cc capacitor=cap element=Line.ab"
    generator = "New Generator.gen bus1=b kv=0.4 kw=10"
    return (
        (
            pv,
            f"{pv} pf=-0.9 %cutin=30 %cutout=30",
            f"{pv} p-tcurve=pt tyearly=heat",
            f"{pv} effcurve=wp",
            f"{pv}\nNew InvControl.ic {inverter}",
            f"{pv}\nNew ExpControl.ec vreg=1 slope=10",
        ),
        (
            f"{battery} state=discharging %discharge=30",
            f"{battery} dispmode=follow yearly=swing",
            f"{battery} yearly=sun dischargetrigger=0.7 chargetrigger=0.4",
            f"{battery} dispmode=price dischargetrigger=60 chargetrigger=35",
            f"{battery}\n{controller} modedis=peakshave kwtarget=10 modecharge=time timechargetrigger=2",
            f"{battery}\n{controller} modedis=loadshape yearly=swing",
            f"{battery}\n{controller} modedis=time timedischargetrigger=17 %ratekw=50",
        ),
        (
            f"{capacitor} kvar=6 conn=delta",
            f"{capacitor} numsteps=2 kvar=(3 3) states=(1 0)",
            f"{capacitor} kvar=4\n{switched} type=kvar on=5 off=-3",
            f"{capacitor} kvar=4\n{switched} type=current on=25 off=12 ctratio=1",
            f"{capacitor} kvar=4\n{switched} type=time on=8 off=19",
            f"{capacitor} kvar=4\n{switched} type=voltage ptratio=1 on=226 off=233",
        ),
        (
            f"{generator} pf=0.95 yearly=s1",
            f"{generator} model=2 status=fixed yearly=sun",
            f"{generator} model=7 daily=sun",
            f"{generator} dispmode=loadlevel dispvalue=0.6",
            f"{generator} dispmode=price dispvalue=50",
            f"{generator}\nNew GenDispatcher.gd element=Line.ab kwlimit=8 kwband=4",
        ),
        (
            "New Reactor.shunt bus1=d kv=0.4 kvar=3",
            "New Isource.i bus1=d amps=4 yearly=sun",
            "New Fault.f bus1=d.1 r=40",
        ),
        (
            "New EnergyMeter.m element=Line.ab",
            "New Monitor.m element=Line.ab",
            "New Sensor.m element=Line.ab kvbase=0.4",
        ),
        ("Edit Vsource.source yearly=supply", "Edit Vsource.source pu=1.03 angle=20"),
        (
            "Set loadmult=1.4",
            "Set %growth=6 year=4",
            "Set year=3",
            "Set genmult=0.5",
            "Set allocationfactors=0.8",
        ),
        ("Set defaultyearly=sun", "Set pricecurve=cost", "Set pricesignal=70"),
        ("Set algorithm=newton", "Set controlmode=off", "Solve", "Solve mode=snapshot"),
    )


TIES = (
    "",
    "Open Line.tie 1",
    "Open Line.tie 2 1",
    "Disable Line.tie",
    "New SwtControl.sw switchedobj=Line.tie normal=closed state=open",
    "New SwtControl.sw switchedobj=Line.tie normal=open state=closed",
    "New Fuse.fu monitoredobj=Line.tie ratedcurrent=500\nOpen Line.tie 1",
    "New Fuse.fu monitoredobj=Line.tie ratedcurrent=1",
    "New Recloser.re monitoredobj=Line.tie phasetrip=900 groundtrip=900\nOpen Line.tie 1",
    "New Relay.ry monitoredobj=Line.tie type=current phasecurve=very_inv phasetrip=900",
)


def script(seed, folder):
    """The circuit, and the lines on its tie switch, which setting the mode would undo."""
    rng, wire = random.Random(seed), "r1=0.1 x1=0.04 r0=0.25 x0=0.1 c1=0 c0=0 length=1"
    conns = rng.choice(["delta wye", "wye wye", "delta wye) leadlag=lead taps=(1 1.02"])
    transformer = f"New Transformer.t buses=(s a) conns=({conns}) kvs=(11 0.4) kvas=(160 160) xhl=4"
    regulator = "New RegControl.r transformer=t winding=2 ptratio=1.92 vreg=121 band=1.5"
    lines = [
        "Clear\nSet DefaultBaseFrequency=60\nNew Circuit.mix bus1=s basekv=11 "
        f"MVAsc3={rng.choice([20, 200])} MVAsc1=20",
        transformer
        + rng.choice(
            ["", "", " %noloadloss=0.3 %imag=1", f"\n{regulator}", f"\n{regulator} ctprim=200 r=2 x=1"]
        ),
        *(
            f"New Line.{name} bus1={a} bus2={b} {wire}"
            for name, a, b in (("ab", "a", "b"), ("bc", "b", "c"), ("cd", "c", "d"), ("tie", "a", "d"))
        ),
        f"New LoadShape.sun npts=24 interval=1 mult={series(rng, 24, 0, 1)}",
        f"New LoadShape.swing npts=24 interval=1 mult={series(rng, 24, -1, 1)}",
        f"New LoadShape.supply npts=24 interval=1 mult={series(rng, 24, 0.98, 1.03)}",
        f"New TShape.heat npts=24 interval=1 temp={series(rng, 24, 0, 60)}",
        f"New PriceShape.cost npts=24 interval=1 price={series(rng, 24, 20, 80)}",
        "New GrowthShape.g npts=2 year=(1 3) mult=(1.05 1.02)",
        "New XYCurve.pt npts=3 xarray=(0 25 75) yarray=(1.2 1 0.8)",
        "New XYCurve.vv npts=4 xarray=(0.5 0.95 1.05 1.5) yarray=(1 1 -1 -1)",
        "New XYCurve.vw npts=4 xarray=(0.5 1 1.1 1.5) yarray=(1 1 0.2 0.2)",
        "New XYCurve.wp npts=3 xarray=(0 0.5 1.2) yarray=(0.99 0.97 0.92)",
        *(shape(rng, f"s{i}", folder) for i in range(3)),
        *(load(rng, i) for i in range(rng.randint(1, 5))),
    ]
    extras = [rng.choice(x) for x in devices(rng) if rng.random() < 0.4]
    lines += [x for x in extras if not x.startswith("Solve")]
    lines += ["Set VoltageBases=(11 0.4)\nCalcVoltageBases", *(x for x in extras if x.startswith("Solve"))]
    return "\n".join(lines) + "\n", rng.choice(TIES) if rng.random() < 0.6 else ""


_engine = cache(opendssdirect.NewContext)


def plain_volts(folder, body, tie, hour):
    """By node, in each step. None if the engine cannot solve them all."""
    engine, found = _engine(), []
    engine.Basic.AllowChangeDir(False)
    engine.Basic.DataPath(str(folder))
    controls = "off" if "controlmode=off" in body else "static"
    uses = "daily" if "daily=" in body and "yearly=" not in body else "yearly"
    mode = f"Set mode={uses} number=1 stepsize=1h hour={hour} controlmode={controls}"
    if "StorageController" in body:  # under Newton the engine's own answer depends on what is read
        body = body.replace("algorithm=newton", "algorithm=normal")
    try:
        engine.Text.Commands(f"{body}{mode}\nSet tolerance=1e-9 maxiterations=300 maxcontroliter=300\n{tie}")
        for _ in range(STEPS):
            engine.Text.Command("Solve")
            if not engine.Solution.Converged():
                return None
            found.append(np.array(engine.Circuit.AllBusVMag()))
        return dict(zip(engine.Circuit.AllNodeNames(), np.transpose(found), strict=True))
    except opendssdirect.DSSException:
        return None
    finally:
        engine.Basic.ClearAll()


def difference_pu(seed, folder):
    """The largest at any node and step. None where the plain engine has no answer."""

    (body, tie), day = script(seed, folder), seed % 3
    if (theirs := plain_volts(folder, body, tie, 24 * day + 5)) is None:
        return None
    keys = {"horizon.start": f"2025-01-0{day + 1} 05:00", "horizon.steps": STEPS, "horizon.step_minutes": 60}
    try:
        case = case_of(write(folder, body + tie), keys | {"fleet.count": 1})
    except cosim.InputError as error:
        raise AssertionError(f"seed {seed} is refused: {error}") from error
    nodes = case.grid.feeder.nodes
    return max(
        abs(abs(case.baseline.node_v[i]) - theirs[x]).max() / nodes.base_v[i]
        for i, x in enumerate(nodes.names)
    )
