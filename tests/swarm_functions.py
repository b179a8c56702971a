"""Test functions for `minimize`: expression, bounds and minimum.

No minimum is at the centre of its bounds, where a particle that leaves a wall at full speed lands.
"""


def names(count):
    return [f"x{index}" for index in range(count)]


def summed(term, count):
    return " + ".join(term.replace("#", name) for name in names(count))


def cube(count, low, high):
    return dict.fromkeys(names(count), (low, high))


def rosenbrock(count):
    terms = (f"100 * (x{n + 1} - x{n}**2)**2 + (1 - x{n})**2" for n in range(count - 1))
    return " + ".join(terms)


def rastrigin(count):
    return summed("(10 + #**2 - 10 * cos(2 * pi * #))", count)


EASOM = "-cos(x0) * cos(x1) * exp(-(x0 - pi)**2 - (x1 - pi)**2)"
ACKLEY = (
    f"20 - 20 * exp(-0.2 * sqrt(({summed('#**2', 2)}) / 2)) "
    f"+ (e - exp(({summed('cos(2 * pi * #)', 2)}) / 2))"
)

FUNCTIONS = {
    "sphere, 2D": (summed("#**2", 2), cube(2, -9, 11.3), 0),
    "sphere, 6D": (summed("#**2", 6), cube(6, -9, 11.3), 0),
    "Easom": (EASOM, cube(2, -100, 100), -1),
    "roots": (summed("sqrt(#)", 2), cube(2, 0, 10), 0),
    "step": ("where(x0 < 0 & x1 < 0, 0, 1)", cube(2, -1, 10), 0),
    "ramp": ("where(x0 < 0 & x1 < 0, 0, abs(x0) + abs(x1))", cube(2, -1, 10), 0),
    "Rosenbrock": (rosenbrock(2), cube(2, -5, 10), 0),
    "Rastrigin": (rastrigin(2), cube(2, -4.3, 5.12), 0),
    "Ackley": (ACKLEY, cube(2, -25, 32.768), 0),
}
