"""Move the surface to a better place by gradient ascent on the solved WSR.

The gradient holds the carrier's phase fixed, so it follows the trend over metres, and not the ripple
within a wavelength.
"""

import torch

import fimtorch


def place_surface(drops: int = 128, steps: int = 20) -> list[tuple[list[float], float]]:
    """Each step's position in metres, and the mean WSR there. The surface stays on a wall at x = 0."""
    along = torch.tensor([-25.0, 20.0], dtype=torch.float64, requires_grad=True)  # y and z
    optimiser = torch.optim.Adam([along], lr=1.5, maximize=True)
    solver, path = fimtorch.Joint(), []
    for _ in range(steps):
        surface = torch.cat([along.new_zeros(1), along])
        wsr = solver(fimtorch.Geometric(surface=surface).draw(drops, seed=0)).wsr.mean()
        path.append((surface.tolist(), wsr.item()))
        optimiser.zero_grad()
        wsr.backward()
        optimiser.step()
        along.data[1].clamp_(min=3)  # above people's heads
    return path


if __name__ == "__main__":
    for (x, y, z), wsr in place_surface():
        print(f"surface at ({x:.0f}, {y:.1f}, {z:.1f}) m: {wsr:.2f} bit/s/Hz")
