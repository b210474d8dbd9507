"""The shipped network on ray-traced scenes, none of which it has seen: python -m benchmarks.traced"""

import torch

import fimtorch

DROPS = 96
CANYON = {"stations": [[-23.0, -35.0, 10.0]], "surface": [-14.0, 9.0, 8.0]}
STREET, SQUARE = ([0.0, -6.0, 1.5], [45.0, 12.0, 0.0]), ([25.0, 70.0, 1.5], [40.0, 30.0, 0.0])
# Sionna's scene, GHz, (ny, nz), users per drop, the corner and the size of their area, and the sites.
SCENES = {
    "Street canyon": ("simple_street_canyon", 28, (8, 4), 2, STREET, CANYON),
    "Canyon with cars": ("simple_street_canyon_with_cars", 3.5, (16, 16), 3, STREET, CANYON),
    "Munich": ("munich", 3.5, (10, 10), 4, SQUARE, {"stations": [[8.5, 21, 27]], "surface": [45, 110, 12]}),
    "Étoile": (
        "etoile",
        28,
        (12, 12),
        2,
        ([-80.0, 0.0, 1.5], [40.0, 40.0, 0.0]),
        {"stations": [[70, -40, 25], [-20, -80, 25]], "surface": [-50, 70, 10]},
    ),
}


def trace(name: str, seed: int = 0) -> fimtorch.Problem:
    """Users at random places in one of `SCENES`."""
    file, ghz, (ny, nz), count, (corner, size), sites = SCENES[name]
    rt = fimtorch.import_sionna()
    scene = rt.load_scene(getattr(rt.scene, file))
    scene.frequency = ghz * 1e9
    spread = torch.rand(
        DROPS, len(sites["stations"]), count, 3, generator=torch.Generator().manual_seed(seed)
    )
    site = fimtorch.Site(
        ny=ny, nz=nz, antennas=4, power_dbm=30, noise_dbm=-94, facing_azimuth_deg=270, array_axis=[1, 0, 0]
    )
    users = torch.tensor(corner) + spread * torch.tensor(size)
    return fimtorch.trace_problem(
        scene, site, users=users, **sites, max_depth=2, refraction=False, samples_per_src=10**5
    )


def main() -> None:
    print("| Scene | `bcd`, bit/s/Hz | joint | learned | Its `fim` over its `ris` |\n|---|---|---|---|---|")
    traced = {name: trace(name) for name in SCENES}
    # With 50 dB more power and no direct link, all depends on the surface.
    blocked = {
        f"{name}, blocked": x.replace(
            power=1e5 * x.power, channel=x.channel.replace(direct=0 * x.channel.direct)
        )
        for name, x in traced.items()
    }
    for name, problem in (traced | blocked).items():
        bcd, joint, learned = (
            x()(problem).wsr.mean() for x in (fimtorch.BCD, fimtorch.Joint, fimtorch.Learned)
        )
        ratios = joint / bcd, learned / bcd, learned / fimtorch.Learned()(problem, "ris").wsr.mean()
        print(f"| {name} | {bcd:#.4g} |", " | ".join(f"{x:.4f}" for x in ratios), "|", flush=True)


if __name__ == "__main__":
    main()
