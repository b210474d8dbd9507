"""Beam squint: each subcarrier has its own steering vectors."""

import math

import numpy as np
import pytest
import torch
from helpers import changed, small
from physics_helpers import channel_of, difference, relay

from fimtorch import (
    Geometric,
    InputError,
    InputWarning,
    Joint,
    Scenario,
    SceneScenario,
    Transmit,
    TransmitChannel,
)


def test_a_beam_turns_to_the_sine_over_the_frequency():
    """A beam that is steered to θ at the carrier points to asin(sin θ / ν) at ν times the carrier."""
    azimuth = torch.linspace(0.3, 0.8, 251, dtype=torch.float64)
    frequency = torch.tensor([0.85, 1, 1.2], dtype=torch.float64)
    angles = azimuth.view(1, 1, 1, -1, 1).expand(3, -1, -1, -1, -1)
    paths = {"tx_gain": torch.ones_like(angles), "tx_azimuth": angles, "tx_elevation": 0 * angles}
    channel = TransmitChannel(**paths, ny=32, nz=1, d_max=0, frequency=frequency)
    beam = torch.exp(1j * math.pi * math.sin(0.55) * torch.arange(32.0).double())
    peaks = azimuth[(channel(torch.ones(3, 32))[:, 0, 0] @ beam).abs().argmax(1)]
    torch.testing.assert_close(peaks, (math.sin(0.55) / frequency).asin(), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
@pytest.mark.sweep("Scenario", "Geometric", "Transmit")
@pytest.mark.parametrize("kind", [Scenario, Geometric, Transmit, SceneScenario])
def test_a_narrow_band_gives_the_carriers_beams(kind):
    def errors(bandwidth_mhz):
        fields = {"ny": 4, "nz": 2, "user_antennas": 2, "subcarriers": 4, "carrier_ghz": 10}
        plain, squinting = (
            kind(**fields, bandwidth_mhz=bandwidth_mhz, squint=x).draw(1) for x in (False, True)
        )
        return np.array(list(map(difference, channel_of(squinting), channel_of(plain))))

    wide, narrow = errors(1000), errors(1)
    assert wide[2] < 1e-12  # the carrier itself
    assert np.delete(wide, 2).min() > 1e-3
    np.testing.assert_allclose(narrow, 0, atol=3e-3 * wide.max())


def test_a_users_array_squints_in_a_drawn_scenario():
    channel = (
        Scenario(user_antennas=3, subcarriers=2, bandwidth_mhz=3000, carrier_ghz=30, squint=True)
        .draw(1)
        .channel
    )
    assert channel.frequency.tolist() == [0.95, 1]
    steps = (channel.out_gain[:, :, 1] / channel.out_gain[:, :, 0]).angle()
    torch.testing.assert_close(steps[0], 0.95 * steps[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fimtorch.InputWarning")
def test_a_design_for_the_squint_beats_one_that_ignores_it():
    fields = {"ny": 32, "nz": 1, "subcarriers": 4, "bandwidth_mhz": 6000}
    plain, truth = (Scenario(**fields, squint=x).draw(3) for x in (False, True))
    assert Joint()(truth).wsr.mean() > 1.1 * Joint()(plain, truth=truth).wsr.mean()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: relay(frequency=[28e9, 28e9]), "frequency: found 2.8e.10 at index .0., .* not in hertz"),
        (lambda: relay(frequency=[1.0]), r"frequency: found shape \[1\], expected \[B=2\]"),
        (lambda: changed(small(2), frequency=[1, 28]).check(), "frequency: found 28"),
        (lambda: changed(small(2), frequency=np.ones((2, 1))), r"frequency: .* expected real numbers \[2\]"),
        (lambda: Scenario(squint=1e9), "scenario.squint: found"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.filterwarnings("error::fimtorch.InputWarning")
def test_squint_that_is_left_out_or_idle_is_warned_of():
    wide = {"subcarriers": 2, "bandwidth_mhz": 6000}
    Scenario(**wide, squint=True)
    with pytest.warns(InputWarning, match="set scenario.squint=true"):
        Scenario(**wide)
    with pytest.warns(InputWarning, match="squint: has no effect on one subcarrier"):
        Scenario(squint=True)
