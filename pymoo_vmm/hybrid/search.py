"""The rounds of the hybrid: generations of MOEA/D, with batches of descents between them."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_vmm.arrays import Array, Table, join, take
from pymoo_vmm.descent.settings import Settings
from pymoo_vmm.descent.starts import REPORT
from pymoo_vmm.descent.status import CONVERGED, LIVE, NON_FINITE, UNBOUNDED
from pymoo_vmm.front.archive import admissible
from pymoo_vmm.hybrid.elite import Elite, shortfall, unconfirmed
from pymoo_vmm.hybrid.jobs import HOP, POLISH, SEED, SPREAD, Job, downhill
from pymoo_vmm.hybrid.schedule import Ledger, Outlook
from pymoo_vmm.hybrid.showcase import Showcase
from pymoo_vmm.hybrid.subproblems import Subproblems
from pymoo_vmm.hybrid.variation import Variation

_STEPS = 10
_BATCH = 10
MID=HOPS=RACE=True
AIM=0.05
STRIDE=0.15
_NOVEL = 0.03


class Hybrid:
    """A `Search` whose round holds offspring, then trial points; `plan` decides which."""

    def __init__(
        self,
        rules: Settings,
        population: Subproblems,
        variation: Variation,
        options: dict[str, Any],
        X: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self.rules, self.population, self.variation = rules, population, variation
        self.options, self.rng = options, rng
        self.elite = Elite(rules, population.weights)
        self.showcase = Showcase(self.elite, population, options["count"], options["directed"])
        self.ledger = Ledger()
        self.job: Job | None = None
        self.round: Table | None = None if X is None else {"X": X, "descend": False}
        self.brood: Table | None = None
        self.runaways: Table | None = None
        self.due: list[str] = [SEED]
        self.closing = self.done = False
        self.wait = 3

    @property
    def needs_jacobians(self) -> bool:
        return self.round is not None and not len(self.round["X"])

    @property
    def n_live(self) -> int:
        return 0 if self.job is None else self.job.search.n_live

    def plan(self, outlook: Outlook) -> None:
        ledger = self.ledger
        self._foresee(outlook)
        if self.job is None:
            self.job = self._next_job(outlook)
        descend = self.job is not None
        count = self.options["n_offsprings"] or len(self.population)
        if descend and outlook.rounds_left == np.inf:
            count = 0
        room = outlook.evaluations_left - self.n_live * outlook.step_evaluations * 2
        count = int(min(count, max(room, 0 if descend else 1)))
        homes = self.rng.permutation(max(count, len(self.population)))[:count] % len(
            self.population
        )
        X = np.zeros((0, len(self.rules.lower)))
        if count:
            v = self.variation
            mates = self.population.mates(
                homes, v.crossover.n_parents, v.prob_neighbor_mating, self.rng
            )
            X = v.children(self.population.table, mates, self.rng)
        self.round = {"X": X, "homes": homes, "descend": descend, "outlook": asdict(outlook)}

    def _foresee(self, outlook: Outlook) -> None:
        if self.closing or SEED in self.due:
            return
        count, m = self.options["count"], self.rules.n_obj
        reserve = count * (12 if m > 2 else 8) * max(self.ledger.trust, 0.1)
        reserve = min(reserve, 0.5 * outlook.cost / outlook.step_cost)
        near = outlook.steps_left <= reserve + len(self.population) / outlook.step_cost
        near |= outlook.rounds_left <= min(40, self.ledger.n_generations // 2)
        if near or (outlook.open_ended and self.ledger.exhausted):
            self.closing, self.due = True, [SPREAD, POLISH]

    def _next_job(self, outlook: Outlook) -> Job | None:
        ledger = self.ledger
        if not self.due and not self.closing and ledger.credit >= 0:
            quiet = ledger.n_generations - ledger.last_upset
            if MID and quiet >= max(self.wait, ledger.last_upset / 2) and self._worth_spreading():
                self.due = [SPREAD]
            elif HOPS and self.brood is not None:
                self.due = [HOP]
        while self.due:
            job = self._job(self.due.pop(0), outlook)
            if job is not None:
                return job
        return None

    def _worth_spreading(self) -> bool:
        return (
            self.options["spread"]
            and self.elite.feasible
            and self.ledger.trust > 0.5
            and not self.showcase.stands()
        )

    def _job(self, kind: str, outlook: Outlook) -> Job | None:
        count, m = self.options["count"], self.rules.n_obj
        steps = outlook.steps_left
        book: dict[str, Any] = {"kind": kind, "gain": 0.0, "cost": 0.0}
        extent = self.elite.frame["extent"]
        if steps < 4:
            return None
        if kind in (SEED, HOP):
            size = max(_BATCH / outlook.step_evaluations**0.25, 2)
            if kind == SEED:
                size = self.options["n_starts"] or size
            size = int(max(min(size, steps / (4 * _STEPS)), 1))
            if kind == SEED:
                X = self._promising(self.population.table, size)["X"]
                starts = downhill(X, extent, self.rng)
            else:
                brood = self._promising(self._novel(self.brood), size)
                X = brood["X"]
                starts = downhill(X, extent, self.rng)
                if len(X) and AIM:
                    E = self.elite.table["V"]
                    rival = shortfall(self.elite.normalised(E), self.elite.normalised(brood["V"])).argmin(axis=0)
                    starts |= {"target": E[rival, :m], "zone": np.full(len(X), AIM)}
                starts["extent"] = np.tile(extent, (len(X), 1))
                book["stride"] = STRIDE * brood["novelty"]
                book["lag"] = np.full(len(X), np.inf)
                book["dropped"] = np.zeros(len(X), dtype=bool)
            book |= {
                "count": len(X),
                "steps": min(steps, 4 * _STEPS * len(X)),
                "rounds": 60 if kind == SEED else 25,
            }
        elif kind == SPREAD:
            if not self._worth_spreading():
                return None
            starts = {"X": self.showcase.sample(int(min(max(count // 5, 2 * m), steps / 4)))["X"]}
            book |= {
                "count": int(max(min(count, steps / 2), 1)),
                "steps": min(steps, 15 * max(count, 20)),
                "rounds": 150,
            }
            self.wait *= 2
        else:
            front = self.showcase.front()
            rows = np.flatnonzero(front["status"] == LIVE)
            rows = self.rng.permutation(rows)[: int(max(steps / 4, 1))]
            starts = {"X": front["X"][rows]}
            starts["extent"] = np.tile(extent, (len(rows), 1))
            book |= {
                "count": len(rows),
                "steps": min(steps, 3 * _STEPS * len(rows)),
                "rounds": 100,
                "front": front,
                "rows": rows,
            }
        return Job(self.rules, book, starts, self.rng) if len(starts["X"]) else None

    def _lag(self, V):
        return -shortfall(self.elite.normalised(self.elite.table["V"]), self.elite.normalised(V)).min(axis=0, initial=np.inf)

    def _novel(self, points):
        unit = self.rules.width
        known = self.population.table["X"]
        novelty = cdist(points["X"] / unit, known / unit, "chebyshev")
        novelty = np.where(novelty > 0, novelty, np.inf).min(axis=1)
        return take(points | {"novelty": np.minimum(novelty, 1)}, novelty > _NOVEL)

    def _promising(self, points: Table, count: int) -> Table:
        points = take(points, np.isfinite(points["V"]).all(axis=1))
        return take(points, np.lexsort((self._lag(points["V"]), self.rules.violation(points["V"])))[:count])

    def trials(self) -> Array:
        assert self.round is not None
        if self.job is None or not self.round["descend"]:
            return self.round["X"].copy()
        return np.concatenate([self.round["X"], self.job.search.trials()])

    def wanted(self, values: Array) -> Array:
        assert self.round is not None
        wanted, first = np.zeros(len(values), dtype=bool), len(self.round["X"])
        if self.job is not None and self.round["descend"]:
            wanted[first:] = self.job.search.wanted(values[first:])
        return wanted

    def advance(self, values: Array, accepted: Array, J: Array, error: Array) -> None:
        assert self.round is not None
        X, plan, first = self.trials(), self.round, len(self.round["X"])
        self.round = None
        with np.errstate(all="ignore"):
            if first:
                self._select(X[:first], values[:first], plan)
            if self.job is not None and plan["descend"]:
                job, outlook = self.job, plan["outlook"]
                gain = self.elite.add(unconfirmed(X[first:], values[first:].copy()))
                cost = (len(X) - first) * outlook["step_cost"]
                job.book["gain"] += gain
                job.book["cost"] += cost
                self.ledger.credit -= cost * (job.kind == HOP)
                if self.elite.upset and job.kind == HOP:
                    self.ledger.last_upset = self.ledger.n_generations
                self.ledger.note(gain)
                if job.kind == HOP and STRIDE and not job.search.n_rounds and len(J) == len(X) - first:
                    mix = job.search.live("mix")["mix"]
                    slope = np.linalg.norm(mix @ (J[:, :self.rules.n_obj] * self.rules.width), axis=2).max(axis=1)
                    job.search.aim({"gain": job.book["stride"] / slope})
                job.advance(values[first:], accepted[first:], J, error)
                if job.kind == HOP and RACE and not job.over:
                    live = job.search.live("start", "V", "n_steps")
                    lag, old = self._lag(live["V"]), job.book["lag"][live["start"]]
                    slow = (lag != old) & (np.abs(old - lag) < 0.2 * lag) & (live["n_steps"] >= 2) & self.rules.usable(live["V"])
                    job.book["lag"][live["start"]] = lag
                    slow &= lag > job.book["lag"].min()
                    job.book["dropped"][live["start"][slow]] = True
                    job.search.stop(live["start"][slow])
                if job.over:
                    self._collect(job)
        if self.closing and self.job is None and not self.due:
            self.done = plan["outlook"]["open_ended"]

    def _select(self, X: Array, V: Array, plan: Table) -> None:
        population = self.population
        gain = self.elite.add(unconfirmed(X, V))
        if "homes" not in plan:
            rows = np.arange(len(population)) % len(X)
            population.table = {"X": X[rows], "V": V[rows]}
            population.offer(X, V, population.everywhere(len(X)), self.elite.frame)
            return
        population.offer(X, V, population.neighbours[plan["homes"]], self.elite.frame)
        if self.elite.upset:
            self.ledger.last_upset = self.ledger.n_generations + 1
        brood = self._novel({"X": X, "V": V})
        self.brood = self._promising(brood if self.brood is None else join([brood, self.brood]), 3 * _BATCH)
        self.ledger.generation(gain, len(X), plan["outlook"]["step_evaluations"])

    def _collect(self, job: Job) -> None:
        self.job, self.brood, book = None, None, job.book
        report = job.search.report()
        ends = {name: report[name] for name in REPORT}
        self.elite.add(ends)
        converged = ends["status"] == CONVERGED
        self.ledger.descents(book["gain"], book["cost"], converged.sum() / (~book.get("dropped", converged & False)).sum())
        found = admissible(ends, self.rules)
        if len(found["X"]):
            self.population.offer(
                found["X"],
                found["V"],
                self.population.everywhere(len(found["X"])),
                self.elite.frame,
            )
        if job.kind == SEED:
            P = self.elite.normalised(ends["V"])
            beaten = shortfall(self.elite.normalised(self.elite.table["V"]), P).min(axis=0) < -1e-3
            self.ledger.credit = 0.0
            if np.mean(converged & ~beaten) >= 0.7 and self.rules.n_obj <= 2 and not self.closing:
                self.due = [SPREAD]
        elif (
            job.kind == SPREAD
            and job.search.done
            and len(found["X"])
            and not self.showcase.directed
        ):
            self.showcase.placed = found
        elif job.kind == POLISH and self.elite.feasible:
            front, usable = book["front"], self.rules.usable(ends["V"])
            rows = np.arange(len(front["X"]))
            rows[book["rows"][usable]] = len(rows) + np.flatnonzero(usable)
            self.showcase.placed = take(join([front, ends]), rows)

    def report(self) -> Table:
        with np.errstate(all="ignore"):
            return self.showcase.front()

    def state(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass
