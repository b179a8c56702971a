"""Classic PSFIT and its least-squares optimum in plain float64, sharing no code with the package.

Parameters are (y, x, amplitude, background, sigma_y, sigma_x).
"""

import numpy as np
from scipy.optimize import leastsq

MODULUS = 2**31 - 1


def hybrid_tausworthe(seed, count):
    """The generator's first outputs, one step after another."""
    z = np.array([0xFF32422, 0xEE03202, 0xCC23423], np.uint32)
    s1, s2, s3, mask = np.array(
        [[13, 2, 3], [19, 25, 11], [12, 4, 17], [4294967294, 4294967288, 4294967280]], np.uint32
    )
    outputs = []
    for _ in range(count):
        z = ((z & mask) << s3) ^ (((z << s1) ^ z) >> s2)
        seed = (1664525 * seed + 1013904223) % 2**32
        outputs.append(int(z[0] ^ z[1] ^ z[2]) ^ seed)
    return np.array(outputs)


def sampled_gaussian(params, box):
    """Images, (..., box, box), for parameters of shape (..., 6)."""
    y, x, amplitude, background, sigma_y, sigma_x = np.moveaxis(params, -1, 0)[..., None, None]
    rows, columns = np.ogrid[:box, :box]
    square = ((rows - y) / sigma_y) ** 2 + ((columns - x) / sigma_x) ** 2
    return background + amplitude * np.exp(-square / 2)


def jacobian(params, box):
    """(pixels, 6), by central differences."""
    steps = 1e-5 * np.eye(6)
    change = sampled_gaussian(params + steps, box) - sampled_gaussian(params - steps, box)
    return change.reshape(6, -1).T / 2e-5


def levenberg_marquardt(roi, start):
    """SciPy's optimum from `start`, and whether SciPy says that it converged."""
    box = len(roi)
    with np.errstate(all="ignore"):
        params, *_, code = leastsq(
            lambda p: (sampled_gaussian(p, box) - roi).ravel(), start, full_output=True
        )
    params[4:] = abs(params[4:])
    return params, code in (1, 2, 3, 4)


def peak_parameters(table):
    """The six parameters of a table's rows, with the peak's height in place of its photons."""
    height = table["photons"] / (2 * np.pi * table["sigma_y"] * table["sigma_x"])
    names = ["y", "x", "height", "background", "sigma_y", "sigma_x"]
    return table.assign(height=height)[names].to_numpy(float)


def swarm_bests(roi, key, low, high, options, speed_limit):
    """Every swarm best in turn, by the paper's figures 1 and 2."""
    streams = hybrid_tausworthe(key, options.particles) // 2

    def uniform(count):
        nonlocal streams
        return np.transpose([streams := streams * 16807 % MODULUS for _ in range(count)]) / 2**31

    position = low + uniform(6) * (high - low)
    velocity, own_best = np.zeros_like(position), position.copy()
    own_score, best_score, bests = np.full(options.particles, np.inf), np.inf, []
    for iteration in range(options.iterations + 1):
        if iteration:
            r = uniform(12)
            velocity = (
                options.w * velocity
                + options.c1 * r[:, ::2] * (own_best - position)
                + options.c2 * r[:, 1::2] * (bests[-1] - position)
            ).clip(-speed_limit * (high - low), speed_limit * (high - low))
            position = (position + velocity).clip(low, high)
        score = np.square(sampled_gaussian(position, len(roi)) - roi).sum(axis=(1, 2))
        own_best[score < own_score] = position[score < own_score]
        own_score = np.minimum(score, own_score)
        if score.min() < best_score:
            best_score = score.min()
            bests.append(position[score.argmin()])
    return np.array(bests)
