"""What the gallery says of each shipped game, and what it draws."""

from typing import NamedTuple


class Entry(NamedTuple):
    source: str
    about: str
    players: dict[int, str]
    """The coordinates in which to draw players, with their labels."""
    results: tuple[str, ...] = ()
    """Those to draw by name. A game as matrices has the law of its terminal mean instead."""


_CFS = "Carmona, Fouque and Sun, *Mean field games and systemic risk*"
_PAPER = (
    "Delarue and Vasileiadis, *Exploration noise for learning linear-quadratic mean field games*"
)
ENTRIES = {
    "interbank": Entry(
        _CFS,
        "Banks borrow q + η(t) times their gap to the mean reserve.",
        {0: "reserve"},
        ("reserve",),
    ),
    "trade_crowding": Entry(
        "Cardaliaguet and Lehalle, *Mean field game of controls and an application to trade "
        "crowding*",
        "Joint selling lowers the value of what each trader still holds.",
        {0: "stock"},
        ("price_trend",),
    ),
    "discounted": Entry(
        "Angiuli, Fouque and Laurière, *Unified reinforcement Q-learning for mean field game and "
        "control problems*",
        "With an infinite horizon, the mean settles at c₃c₄ / (c₁ + c₃ − c₁c₂).",
        {0: "x"},
        ("u",),
    ),
    "mean_variance": Entry(
        "Zhou and Li, *Continuous-time mean-variance portfolio selection*",
        "The population is the law of one investor's wealth, so a planner solves it.",
        {0: "wealth"},
        ("stock",),
    ),
    "textbook": Entry(
        "Bensoussan, Frehse and Yam, *Mean field games and mean field type control theory*",
        "",
        {0: "x"},
        ("u",),
    ),
    "price_formation": Entry(
        "Gomes and Saúde, *A mean-field game approach to price formation*",
        "A stiff price stands in for [market clearing](games.md#prices).",
        {0: "holding"},
        ("price",),
    ),
    "permit_market": Entry(
        "*A mean field game approach to equilibrium pricing with market clearing condition*",
        "The price is the expected marginal penalty, so it is a martingale.",
        {0: "shortfall"},
        ("emissions", "price"),
    ),
    "kinetic_flocking": Entry(
        "Nourian, Caines and Malhamé, *Synthesis of Cucker-Smale type flocking via mean field "
        "stochastic control theory: Nash equilibria*",
        "Here every bird counts alike, and cohesion is added.",
        {0: "x[0]", 2: "v[0]"},
    ),
    "industry": Entry(
        "Lucas and Prescott, *Investment under uncertainty*",
        "It is in discrete time, with an infinite horizon.",
        {0: "capital"},
        ("invest", "price"),
    ),
    "duopoly": Entry(
        "Ljungqvist and Sargent, *Recursive macroeconomic theory*",
        "The Markov perfect equilibrium of two firms.",
        {0: "output"},
        ("price",),
    ),
    "large_trader": Entry(
        "Huang, Jaimungal and Nourian, *Mean-field game strategies for optimal execution*",
        "One fund sells, and knows that small traders will go short.",
        {1: "position"},
        ("block", "price_trend"),
    ),
    "liquidation": Entry(
        "", "Funds must sell, and dealers trade on the fall.", {0: "holding", 1: "position"}
    ),
    "crashes": Entry(
        _CFS, "Two regimes and a common jump are added.", {0: "reserve"}, ("regime", "borrow")
    ),
    "storage": Entry(
        "Alasseur, Ben Taher and Matoussi, *An extended mean field game for storage in smart "
        "grids*",
        "The price is convex, so the intercept is learnt.",
        {0: "charge"},
        ("demand", "price"),
    ),
    "commodity": Entry(
        "",
        "Competitive storage, learnt over an infinite horizon, with a quadratic cost in place of "
        "a floor at zero.",
        {0: "stock"},
        ("harvest", "price"),
    ),
    "charging": Entry(
        "", "A planner charges cars, each of which raises the price.", {0: "charge"}, ("load",)
    ),
    "quickstart": Entry(_PAPER, "It has no potential.", {0: "x[0]", 1: "x[1]"}),
    "selection": Entry(
        _PAPER,
        "Of three equilibria, ending at 0, −0.1860 and −0.5144, common noise keeps the last.",
        {0: "state"},
    ),
    "vanishing_noise": Entry(
        _PAPER,
        "The same with no noise. It ends at −0.514, and with `continuation: false` at 0.",
        {0: "state"},
    ),
    "systemic_risk": Entry(_CFS, "`interbank`, as matrices.", {0: "reserve"}),
    "flocking": Entry(
        "", "Birds match a flock that prefers a cruising speed.", {0: "velocity x", 1: "velocity y"}
    ),
    "position_velocity": Entry(
        "", "Vehicles stop at a mark, against drag.", {0: "position", 1: "velocity"}
    ),
}
