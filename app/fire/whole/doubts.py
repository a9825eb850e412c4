"""The warnings of a run on whole fires, gathered a fire at a time."""

from dataclasses import dataclass, field

from app.common.text import listing
from app.fire.whole.course import Course
from app.fire.whole.weights import Weights

MOST_DISAGREEMENT = 0.05
MOST_AT_EDGE = 0.25
MOST_MISCOUNT = 2.0  # the factor between simulated and real hot spots
LEAST_DAYS, LEAST_SPOTS = 6, 300  # from which that factor means something


@dataclass
class Doubts:
    disagreement: dict[str, float] = field(default_factory=dict)
    cramped: list[str] = field(default_factory=list)
    ongoing: list[str] = field(default_factory=list)
    counts: list[list[float]] = field(default_factory=list)  # simulated and seen, for each day of each fire

    def add(self, course: Course) -> None:
        name = course.fire.name
        self.disagreement[name] = course.disagreement
        self.cramped += [name] * (course.edge > MOST_AT_EDGE)
        self.ongoing += [name] * course.fire.ongoing
        self.counts += course.counts.tolist()

    def warnings(self, weights: Weights) -> list[str]:
        found, shares = [], self.disagreement.items()
        if doubtful := [f"{name} ({share:.0%})" for name, share in shares if share > MOST_DISAGREEMENT]:
            found.append(
                "Chains that began from different guesses still disagree on this share of the area of "
                f"{listing(doubtful, 5)}. The maps average them, so those probabilities are rough. A larger "
                "output.effort runs them for longer."
            )
        if self.cramped:
            found.append(
                f"The maps may be cut short by the edge of the grid for {listing(self.cramped, 5)}. Raise "
                "data.fire.margin."
            )
        if self.ongoing:
            found.append(
                f"These fires may have burned before the file began: {listing(self.ongoing, 5)}. If so, their maps and "
                "areas lack the older ground that their hot spots do not enclose: download from an earlier date."
                + ("" if weights.ongoing else " These weights forecast them as new fires.")
            )
        simulated, seen = (sum(day[part] for day in self.counts) for part in (0, 1))
        telling = len(self.counts) >= LEAST_DAYS and seen >= LEAST_SPOTS
        if telling and not 1 / MOST_MISCOUNT < simulated / seen < MOST_MISCOUNT:
            found.append(
                f"Run a day ahead on the file's own days, the model gave {simulated / seen:.2f} times the hot spots "
                f"that were seen, so its forecasts may be too {'low' if simulated < seen else 'high'}. These fires or "
                "this source differ from those that the weights were fitted to. app.fit on a file of many such fires "
                "gives weights that suit them."
            )
        return found
