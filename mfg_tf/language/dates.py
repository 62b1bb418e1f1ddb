"""Dated names in discrete time: `x[t]`, `x[t+1]`, and the notation that has no meaning here.

`x` is the value that is known in period t, and a formula can depend only on such values. The one
exception is a next value below its own equation, which stands for that equation's right side. Lags
and forecasts are refused, with advice on how to write them with states, or with *factors*, which
are the states that all players share.

A formula's `reads` are the kinds of variable on which it depends. `OWN` are a player's own states
and controls, and `DIFFERENTIALS` are here the noises.
"""

from collections.abc import Collection

from mfg_tf.base.cautions import refuse
from mfg_tf.language.algebra import Sorter, Substitution, vanishing
from mfg_tf.language.formulas import DIFFERENTIALS, OWN, PRIVATE_NOISE, Formula, walk
from mfg_tf.language.spelling import spell

NO_FORECAST = "E is the mean over the players, and not a forecast"


class Dates:
    """Reads the dated names of one game, whose states and factors are its `coordinates`."""

    def __init__(self, coordinates: Collection[str], noises: Collection[str]) -> None:
        self.next_values: dict[str, Formula] = {}
        """The right side of each equation that has been read so far."""
        self.subject: str | None = None
        """The name whose equation is being read, if any is."""
        self.allows_next_values = False
        """Whether `x[t+1]` may stand for the right side of its equation, as in the dynamics."""
        self._coordinates = coordinates
        self._noises = noises
        self._noise_leads: dict[str, int] = {}
        """The date with which each noise was first written, as 0 for t or 1 for t + 1."""

    def begin(self, subject: str | None) -> None:
        """Notes that the equation of `subject` is read next, or with None, that the costs are."""
        self.subject = subject
        self.allows_next_values = bool(subject)

    def read(self, name: str, current: Formula, lead: int) -> Formula:
        """Returns the formula of `name[t + lead]`, where `current` is that of the bare name."""
        if name in self._noises and lead in (0, 1):
            self.note_draw(name, current, lead)
            return current
        if lead == 0:
            return current
        if lead < 0:
            raise ValueError(self._advice_on_lag(name, current, -lead))
        if lead == 1 and name in self.next_values and self.allows_next_values:
            return self.next_values[name]
        raise ValueError(
            f"{name}[t+{lead}] is not known in period t. A next value can be used only in the "
            f"dynamics, below its own equation. {self._advice_on_lead(name, lead)}"
        )

    def refuse_dynare_date(self, name: str, current: Formula, lead: int) -> ValueError:
        """Returns the error for `z(+1)`, which in Dynare is a forecast and not the next value."""
        date = f"{name}({lead:+d}) is Dynare's date"
        if lead < 0:
            return ValueError(f"{date}: {self._advice_on_lag(name, current, -lead)}")
        if name in self._noises:
            return ValueError(f"{date}. A noise's forecast is 0; for its draw, write {name}")
        if name not in self._coordinates:
            return ValueError(f"{date}. {self._advice_on_lead(name, lead)}")
        return ValueError(
            f"{date}. {self._advice_on_lead(name, lead)}. For the value that is realised, shock "
            f"included, write {name}[t+1] in the dynamics, below its own equation"
        )

    def note_draw(self, name: str, current: Formula, lead: int = 0) -> None:
        """Refuses a noise that is dated both t and t + 1, since two draws are then meant."""
        if name not in self._noises or self._noise_leads.setdefault(name, lead) == lead:
            return
        refuse(
            ValueError(
                f"{name} is read in another period, since it is used both as {name}[t+1] and as "
                f"{name} or {name}[t]. If the two are one draw, write them alike. If not, "
                f"{_how_to_keep(name, current, '[t+1]')} for last period's draw"
            )
        )

    def _advice_on_lag(self, name: str, current: Formula, lag: int) -> str:
        """Says how to write `name[t - lag]` with a further state or factor."""
        advice = f"{name} is read in another period than t; {_how_to_keep(name, current)}"
        if lag > 1:
            advice += ", with one more such equation for each further period"
        if name == self.subject and lag == 1:
            advice = (
                f"{name} is read in another period than t. The equation gives the next value, so "
                f"for the period before that one write {name}, with no date. If you mean a second "
                f"lag: {_how_to_keep(name, current)}"
            )
        return advice

    def _advice_on_lead(self, name: str, lead: int) -> str:
        """Says how to write the forecast of `name[t + lead]`."""
        if name not in self._coordinates:
            return f"Only a state or a factor has a next value, so write {name} in terms of those"
        if lead == 1 and name in self.next_values:
            return advice_on_forecast(self.next_values[name])
        return "For a forecast, write the right side of its equation without the noise"


def _how_to_keep(name: str, current: Formula, date: str = "") -> str:
    """Says how to remember a value: in a state if it differs between players, else in a factor."""
    kind = "state" if current.reads & (OWN | {PRIVATE_NOISE}) else "factor"
    return (
        f"to keep a past value, add a {kind} for it, as past_{name}': {name}{date}, and write "
        f"past_{name}"
    )


def advice_on_forecast(formula: Formula) -> str:
    """Spells the expectation of `formula` given this period, if it is affine in the noises."""
    if not Sorter(DIFFERENTIALS, 1).accepts(formula):
        return "For a forecast, work out the expectation over the noise, and write that"
    noises = [node for node in walk(formula) if not node.parts and node.reads & DIFFERENTIALS]
    forecast = Substitution(vanishing(noises))(formula)
    text = spell(forecast)
    if forecast.reads & OWN:
        return f"For a player's own forecast, write {text}, and for the players' mean, E[{text}]"
    return f"For the forecast, write {text}"
