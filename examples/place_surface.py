"""Move the surface to a better place by gradient ascent on the solved WSR."""

import torch

import fimtorch


def place_surface(drops: int = 128, steps: int = 20) -> list[tuple[list[float], float]]:
    """Each step's position in metres, and the mean WSR there. The surface stays on a wall at x = 15."""
    along = torch.tensor([250.0, 40.0], dtype=torch.float64, requires_grad=True)  # y and z
    optimiser, solver, path = torch.optim.Adam([along], lr=2.5, maximize=True), fimtorch.Joint(), []
    for _ in range(steps):
        surface = torch.cat([along.new_tensor([15.0]), along])
        wsr = solver(fimtorch.Scenario(surface=surface).draw(drops, seed=0)).wsr.mean()
        path.append((surface.tolist(), wsr.item()))
        optimiser.zero_grad()
        wsr.backward()
        optimiser.step()
    return path


if __name__ == "__main__":
    for (x, y, z), wsr in place_surface():
        print(f"surface at ({x:.0f}, {y:.1f}, {z:.1f}) m: {wsr:.2f} bit/s/Hz")
