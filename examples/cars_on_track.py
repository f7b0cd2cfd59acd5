"""Steer a fleet of cars round a track, by linearising each along its own last plan at every step.

python examples/cars_on_track.py [figure.png]

A car is a kinematic bicycle in the track's own coordinates. Its states are the distance along the
centre line, the offset to the left of it, the heading from it and the speed. Its inputs are the
steering angle and the acceleration. Units are metres, seconds and radians. Cars ignore each other.
"""

import sys

import numpy as np

from batchqp.mpc import LinearMPC

DT, HORIZON, WHEELBASE = 0.1, 15, 2.7
HALF_WIDTH, INPUT_LIMITS, GRIP = 3.0, np.array([0.5, 4.0]), 6.0


def make_track(points=1000):
    """Distance, position as a complex number, unit tangent and curvature along the centre line."""
    angle = np.linspace(0, 2 * np.pi, points)
    waves = {1: 45.0, -1: 12.0, -2: 9.0j, 3: 4.0}
    position, first, second = (
        sum(size * (1j * k) ** order * np.exp(1j * k * angle) for k, size in waves.items())
        for order in range(3)
    )
    distance = np.r_[0, np.cumsum(abs(np.diff(position)))]
    return distance, position, first / abs(first), (second / first).imag / abs(first)


DISTANCE, POSITION, TANGENT, CURVATURE = make_track()


def along(values, distance):
    return np.interp(distance % DISTANCE[-1], DISTANCE, values)


def advance(x, u):
    """The state after DT, by the midpoint rule."""

    def rates(x):
        distance, offset, heading, speed = np.moveaxis(x, -1, 0)
        bend = along(CURVATURE, distance)
        progress = speed * np.cos(heading) / (1 - bend * offset)
        turning = speed * np.tan(u[..., 0]) / WHEELBASE - bend * progress
        return np.stack([progress, speed * np.sin(heading), turning, u[..., 1]], -1)

    return x + DT * rates(x + DT / 2 * rates(x))


def linearise(x, u, step=1e-6):
    """A, B and the offset at each state and input, by finite differences."""
    point, after = np.concatenate([x, u], -1), advance(x, u)
    moved = point[..., None, :] + step * np.eye(6)
    slopes = (advance(moved[..., :4], moved[..., 4:]) - after[..., None, :]).swapaxes(-1, -2) / step
    return slopes[..., :4], slopes[..., 4:], after - (slopes @ point[..., None])[..., 0]


def drive(count, steps=200, seed=0):
    """Each car's states and inputs at each step. Every car wants its own speed and lane."""
    rng = np.random.default_rng(seed)
    cruise, lane = rng.uniform(12, 22, (count, 1)), np.linspace(-4, 4, count)[:, None]
    x = rng.uniform([0, -2.5, -0.3, 3], [20, 2.5, 0.3, 8], (count, 4))
    states, inputs = np.repeat(x[:, None], HORIZON, 1), np.zeros((count, HORIZON, 2))
    mpc = LinearMPC(
        *linearise(states, inputs)[:2],
        Q=np.diag([0.0, 1.0, 5.0, 1.0]),
        R=np.diag([1.0, 0.1]),
        R_rate=np.diag([100.0, 1.0]),
        horizon=HORIZON,
        u_min=-INPUT_LIMITS,
        u_max=INPUT_LIMITS,
        x_min=[-np.inf, -HALF_WIDTH, -np.inf, -np.inf],
        x_max=[np.inf, HALF_WIDTH, np.inf, np.inf],
        soft={"x": 1e3},  # a linear model is never exact
        time_varying=("A", "B", "offset", "x_ref"),
    )
    x_ref, driven = np.zeros((count, HORIZON, 4)), []
    for _ in range(steps):
        A, B, offset = linearise(states, inputs)
        corner_speed = np.sqrt(GRIP / (1e-9 + abs(along(CURVATURE, states[..., 0]))))
        x_ref[..., 1], x_ref[..., 3] = lane, np.minimum(cruise, corner_speed)
        mpc.update(A=A, B=B)
        plan = mpc(x, x_ref=x_ref, offset=offset)
        plan.raise_for_status()
        driven.append(np.c_[x, plan.u])
        x = advance(x, plan.u)
        # The rest of this plan, with its last input held, is where to linearise next.
        states, inputs = plan.states[:, 1:], plan.inputs[:, [*range(1, HORIZON), -1]]
    return np.split(np.array(driven), [4], -1)


def draw(states, path):
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    def on_map(distance, offset):
        point = along(POSITION, distance) + 1j * offset * along(TANGENT, distance)
        return np.stack([point.real, point.imag], -1)

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    track, lanes = figure.subplots(1, 2)
    distance, offset, _, speed = states.T
    points = on_map(distance, offset)
    pieces = np.stack([points[:, :-1], points[:, 1:]], 2).reshape(-1, 2, 2)
    lines = track.add_collection(LineCollection(pieces, array=speed[:, 1:].ravel(), lw=0.5))
    lanes.plot(distance.T, offset.T, color="tab:blue", lw=0.4, alpha=0.6)
    for edge in (-HALF_WIDTH, HALF_WIDTH):
        track.plot(*on_map(DISTANCE, edge).T, color="black", lw=0.9)
        lanes.axhline(edge, color="black", lw=0.9, ls="--")
    track.set(title="Cars slow down for the corners", aspect="equal")
    track.set_axis_off()
    lanes.set(title="Those that want a lane off the road ride its edge", xlim=(0, distance.max()))
    lanes.set(xlabel="metres along the track", ylabel="metres left of the centre")
    lanes.spines[["top", "right"]].set_visible(False)
    figure.colorbar(lines, ax=track, label="metres a second", aspect=30, location="left")
    figure.suptitle(f"{len(speed):,} cars, each with a new model at every step")
    figure.savefig(path, dpi=100)


def main(path="cars_on_track.png", count=64):
    states, inputs = drive(count)
    print(f"{count * len(states):,} models condensed and solved")
    print(f"farthest from the centre: {abs(states[..., 1]).max():.3f} of {HALF_WIDTH} metres")
    draw(states, path)
    return states, inputs


if __name__ == "__main__":
    main(*sys.argv[1:2])
