"""Two lists of equations from the Feynman Lectures, as numbered by Udrescu and Tegmark's data set.

Both were fixed before `discover` was written. The first is to develop on, the second to report.
An input lies between 1 and 5 unless a range is given. Those around zero are ours, to have signs.
"""

SIGNED, ANGLE, SLOW, FAST, SMALL = (-2, 2), (0, 6), (1, 2), (3, 10), (1, 3)
Equation = tuple[str, str, dict[str, tuple[float, float]]]

DEVELOPMENT: list[Equation] = [
    ("I.6.2a", "exp(-t**2/2)/sqrt(2*pi)", {"t": (-3, 3)}),
    ("I.6.2", "exp(-(t/s)**2/2)/(sqrt(2*pi)*s)", {"t": SMALL, "s": SMALL}),
    ("I.8.14", "sqrt((b-a)**2+(d-c)**2)", {}),
    ("I.10.7", "m/sqrt(1-v**2/c**2)", {"v": SLOW, "c": FAST}),
    ("I.12.2", "p*q/(4*pi*e*r**2)", {"p": SIGNED, "q": SIGNED}),
    ("I.12.5", "q*e", {"q": SIGNED, "e": SIGNED}),
    ("I.13.4", "m*(u**2+v**2+w**2)/2", dict.fromkeys("uvw", SIGNED)),
    ("I.16.6", "(u+v)/(1+u*v/c**2)", {}),
    ("I.18.12", "r*f*sin(t)", {"t": ANGLE}),
    ("I.26.2", "asin(n*sin(t))", {"n": (0, 1)}),
    ("I.27.6", "1/(1/a+n/b)", {}),
    ("I.34.1", "w/(1-v/c)", {"v": SLOW, "c": FAST}),
    ("I.39.11", "p*v/(g-1)", {"g": (2, 5)}),
    ("I.47.23", "sqrt(g*p/r)", {}),
    ("II.6.11", "p*cos(t)/(4*pi*e*r**2)", dict.fromkeys("pter", SMALL)),
    ("II.11.28", "1+n*a/(1-n*a/3)", {"n": (0, 1), "a": (0, 1)}),
    ("II.37.1", "m*b*(1+c)", {"m": SIGNED, "b": SIGNED}),
    ("III.4.32", "1/(exp(h*w/(2*pi*k*t))-1)", {}),
    ("III.15.12", "2*u*(1-cos(k*d))", {"k": SMALL, "d": SMALL}),
    ("III.17.37", "b*(1+a*cos(t))", {"t": ANGLE}),
]

REPORTED: list[Equation] = [
    ("I.6.2b", "exp(-((t-u)/s)**2/2)/(sqrt(2*pi)*s)", dict.fromkeys("tus", SMALL)),
    ("I.12.1", "m*n", {"m": SIGNED, "n": SIGNED}),
    ("I.14.3", "m*g*z", {"z": SIGNED}),
    ("I.14.4", "k*x**2/2", {"x": SIGNED}),
    ("I.15.1", "m*v/sqrt(1-v**2/c**2)", {"v": SLOW, "c": FAST}),
    ("I.18.4", "(m*r+n*s)/(m+n)", {}),
    ("I.18.14", "m*r*v*sin(t)", {"t": ANGLE}),
    ("I.24.6", "m*(v**2+w**2)*x**2/4", dict.fromkeys("mvwx", SMALL)),
    ("I.30.5", "asin(w/(n*d))", {"w": SLOW, "d": (2, 5)}),
    ("I.34.8", "q*v*b/p", {"q": SIGNED, "v": SIGNED}),
    ("I.37.4", "a+b+2*sqrt(a*b)*cos(d)", {}),
    ("I.43.43", "k*v/((g-1)*a)", {"g": (2, 5)}),
    ("I.50.26", "x*(cos(w*t)+a*cos(w*t)**2)", dict.fromkeys("xwta", SMALL)),
    ("II.3.24", "p/(4*pi*r**2)", {}),
    ("II.10.9", "s/(e*(1+c))", {"s": SIGNED}),
    ("II.15.4", "-m*b*cos(t)", {"m": SIGNED, "t": ANGLE}),
    ("II.24.17", "sqrt(w**2/c**2-pi**2/d**2)", {"w": (4, 6), "c": SLOW, "d": (2, 4)}),
    ("II.38.14", "y/(2*(1+s))", {}),
    ("III.8.54", "sin(2*pi*e*t/h)**2", {"e": SLOW, "t": SLOW, "h": (1, 4)}),
    ("III.10.19", "m*sqrt(x**2+y**2+z**2)", dict.fromkeys("xyz", SIGNED)),
]
