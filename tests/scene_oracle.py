"""A scene's rates and limits from the parts of a design, by listing every route. It shares no code."""

import itertools

import numpy as np
import oracle


class Drop:
    def __init__(self, scene, parts, drop):
        keys = scene.layout.keys()
        self.keys = {name: keys.get(x.get("antennas_of"), {}) | x for name, x in keys.items()}
        self.arrays = {name: x[drop].numpy() for name, x in (scene.channel.arrays() | parts).items()}
        self.stations, self.surfaces, self.users = (
            [name for name, x in self.keys.items() if x["kind"] == kind]
            for kind in ("station", "surface", "user")
        )
        self.frequency = self.arrays.get("frequency", 1)
        self.noise = dict(zip(self.users, scene.noise[drop, 0].tolist(), strict=True))

    def size(self, name):
        return len(self.arrays[f"{name}__positions"])

    def link(self, source, sink):
        return f"{source}__{self.keys[sink].get('antennas_of', sink)}__"

    def hop(self, source, sink):
        """From the source's input to the sink's, or zeros. An input has the front, and then the back."""
        a, link = self.arrays, self.link(source, sink)
        paths = []
        if link + "matrix" in a:
            paths.append(
                (a[link + "matrix"], *(a.get(f"{link}{x}_side", 1) for x in ("departure", "arrival")))
            )
        for p, gain in enumerate(a.get(link + "gain", [])):
            out, into = (
                oracle.shares(
                    *self.elements(name),
                    a[link + end][p],
                    a[f"{link}{end}_range"][p] if f"{link}{end}_range" in a else np.inf,
                    self.frequency,
                )
                for name, end in ((source, "departure"), (sink, "arrival"))
            )
            paths.append((gain * np.outer(into, out), a[link + "departure"][p, 0], a[link + "arrival"][p, 0]))
        if link + "offset" in a:
            paths.append(self.pairwise(source, sink))
        total = np.zeros((2, self.size(sink), 2 * self.size(source)), complex)
        for matrix, out, into in paths:
            total[int(into < 0 and self.is_star(sink))] += matrix @ self.response(source, out < 0)
        if sink in self.users:
            total = oracle.matching(*self.elements(sink), self.frequency) @ total
        return total.reshape(2 * self.size(sink), -1)

    def elements(self, name):
        return self.keys[name], self.arrays[f"{name}__positions"]

    def pairwise(self, source, sink):
        """The matrix between each pair of elements, and the sides on which it leaves and arrives."""
        a, link, k = self.arrays, self.link(source, sink), 2 * np.pi * self.frequency
        offset, axes = a[link + "offset"], a[link + "rotation"]
        first, second = (at - oracle.grid(keys).mean(0) for keys, at in map(self.elements, (source, sink)))
        apart = np.array([[offset + axes.T @ y - x for x in first] for y in second])
        r, between = np.linalg.norm(apart, axis=2), np.linalg.norm(offset)
        out, into = offset / between, -axes @ offset / between
        if link + "sight" in a:
            gain = oracle.element_gain(self.keys[source], out) * oracle.element_gain(self.keys[sink], into)
            matrix = a[link + "sight"] * gain * between / r * np.exp(-1j * k * (r - between))
        else:
            area = self.keys[source].get("spacing", 0.5) ** 2 * abs(apart[..., 0]) / r
            matrix = a[link + "diffraction"] * area * (1 / r + 1j * k) * np.exp(-1j * k * r) / (2 * np.pi * r)
        return matrix, out[0], into[0]

    def is_star(self, name):
        return self.keys[name].get("response") == "star"

    def response(self, name, behind):
        x = self.arrays.get(f"{name}__response", np.ones(self.size(name)))
        if self.is_star(name):
            r, t = x
            back = abs(r) * np.exp(1j * (np.pi + 2 * np.angle(t) - np.angle(r)))
            return np.hstack([np.diag(x) for x in ((t, back) if behind else (r, t))])
        if name in self.stations:
            front = oracle.matching(*self.elements(name), self.frequency)
        else:
            front = oracle.acting(*self.elements(name), np.diag(x) if x.ndim == 1 else x, self.frequency)
        return np.hstack([front, np.zeros((len(x), len(x)))])

    def between(self, source, sink):
        others = [name for name in self.surfaces if name not in (source, sink)]
        routes = (x for count in range(len(others) + 1) for x in itertools.permutations(others, count))
        hops = ([self.hop(*x) for x in itertools.pairwise([source, *route, sink])] for route in routes)
        total = sum(np.linalg.multi_dot([np.eye(2 * self.size(sink)), *x[::-1]]) for x in hops)
        return total[: self.size(sink), : self.size(source)]

    def arriving(self, sink):
        """The covariance at an aperture of each user's streams, and of each other amplifier's noise."""
        sent = {
            user: sum(
                self.between(b, sink) @ self.arrays[f"{b}__{user}__W"]
                for b in self.stations
                if f"{b}__{user}__W" in self.arrays
            )
            for user in self.users
        }
        sent |= {
            s: self.keys[s]["noise"] ** 0.5 * self.between(s, sink)
            for s in self.surfaces
            if s != sink and "noise" in self.keys[s]
        }
        return {name: x @ x.conj().T for name, x in sent.items()}

    def rates(self):
        def rate(user):
            heard = self.arriving(user)
            own, others = heard.pop(user), self.noise[user] * np.eye(self.size(user)) + sum(heard.values())
            return np.log2(np.linalg.det(np.eye(self.size(user)) + np.linalg.solve(others, own)).real)

        return np.array([rate(user) for user in self.users])

    def spent(self, name):
        if name in self.stations:
            return sum(
                (abs(x) ** 2).sum()
                for key, x in self.arrays.items()
                if key.startswith(f"{name}__") and key.endswith("__W")
            )
        return abs(self.arrays[f"{name}__response"]) ** 2 @ (
            np.diag(sum(self.arriving(name).values())).real + self.keys[name]["noise"]
        )

    def assert_positions(self, name, hardware):
        keys, at = self.keys[name], self.arrays[f"{name}__positions"]
        np.testing.assert_array_equal(at, self.arrays[f"{keys.get('antennas_of', name)}__positions"])
        ny, spacing = keys.get("ny", 1), keys.get("spacing", 0.5)
        rest = np.array([[0, n % ny, n // ny] for n in range(len(at))]) * spacing
        assert (abs(at[:, 0]) <= keys.get("d_max", 0) + 1e-9).all()
        if keys.get("moves") == "plane":
            assert (abs(at - rest.mean(0))[:, 1:] <= np.divide(keys["region"], 2) + 1e-9).all()
            assert all(
                np.linalg.norm(a - b) >= keys["min_distance"] - 1e-6 for a, b in itertools.combinations(at, 2)
            )
        else:
            np.testing.assert_array_equal(at[:, 1:], rest[:, 1:])
        if keys.get("moves") == "normal" and at[:, 0].any():
            if levels := keys.get("shape_levels", hardware.shape_levels):
                assert abs(at[:, :1] - np.linspace(-1, 1, levels) * keys["d_max"]).min(1).max() < 1e-6
            if (slope := keys.get("max_slope", hardware.max_slope)) is not None:
                steps = (abs(np.diff(at[:, 0].reshape(-1, ny), axis=axis)) for axis in (0, 1))
                assert all((x <= slope * spacing + 1e-6).all() for x in steps)

    def assert_precoder(self, name):
        beams = [self.arrays[key] for user in self.users if (key := f"{name}__{user}__W") in self.arrays]
        if beams and not self.keys[name].get("precoder", True):
            W = np.hstack(beams)
            assert not (W * (1 - np.eye(*W.shape))).any()

    def assert_response(self, name, hardware):
        keys, x = self.keys[name], self.arrays[f"{name}__response"]
        if (kind := keys.get("response")) == "active":
            assert abs(x).max() <= keys["max_amplitude"] * (1 + 1e-9)
            assert self.spent(name) <= keys["power"] * (1 + 1e-6)
        elif kind == "connected":
            group = np.arange(len(x)) // keys["group"]
            np.testing.assert_allclose(x @ x.conj().T, np.eye(len(x)), atol=1e-8)
            np.testing.assert_allclose(x, x.T * (group[:, None] == group), atol=1e-8)
        else:
            np.testing.assert_allclose((abs(np.atleast_2d(x)) ** 2).sum(0), 1, atol=1e-8)
        if bits := keys.get("phase_bits", hardware.phase_bits):
            np.testing.assert_allclose((x / abs(x))[abs(x) > 1e-9] ** 2**bits, 1, atol=1e-4)


def assert_true(scene, solution, surfaces=True):
    """The solution keeps every limit, and has the rates that it reports."""
    spent = np.zeros(scene.power.shape)
    for number in range(len(scene)):
        drop = Drop(scene, solution.parts, number)
        np.testing.assert_allclose(
            solution.rates[number, 0], drop.rates() * (scene.role[0] == 0).numpy(), rtol=1e-6, atol=1e-7
        )
        spent[number] = [drop.spent(name) for name in drop.stations]
        for name in drop.keys:
            drop.assert_positions(name, scene.hardware)
        for name in drop.stations:
            drop.assert_precoder(name)
        for name in drop.surfaces if surfaces else ():
            drop.assert_response(name, scene.hardware)
    size = scene.groups.size if scene.groups.pooled else 1
    used, budget = (x.reshape(-1, size, spent.shape[1]).sum(1) for x in (spent, scene.power.numpy()))
    assert not scene.objective.budgeted or (used <= budget * (1 + 1e-6)).all()
