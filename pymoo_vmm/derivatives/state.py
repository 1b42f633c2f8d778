"""Turn the oracle's typed state into plain numbers, strings and arrays, and back."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pymoo_vmm.derivatives.audit import Audit
from pymoo_vmm.derivatives.plan import Plan
from pymoo_vmm.derivatives.steps import StepRule
from pymoo_vmm.evaluation.facts import Facts
from pymoo_vmm.evaluation.passes import TRACE


@dataclass
class OracleState:
    """All that an oracle has learnt and counted. What a checkpoint lacks has its default."""

    facts: Facts
    n_jac: int = 0
    # None until the source is chosen, and until the steps of differences are measured.
    plan: Plan | None = None
    rule: StepRule | None = None
    audit: Audit = field(default_factory=Audit)

    def dump(self) -> dict[str, Any]:
        """Return a flat dictionary that shares nothing with this state."""
        plain = _dump(self.facts, "") | _dump(self.audit, "audit.") | {"n_jac": self.n_jac}
        plain["audit.paths"] = np.array(sorted(self.audit.paths), dtype=np.int64)
        plain["audit.doubtful"] = np.array([*self.audit.doubtful.items()], dtype=np.int64)
        if self.plan is not None:
            plain |= {key: ",".join(names) for key, names in _dump(self.plan, "plan.").items()}
        return plain if self.rule is None else plain | _dump(self.rule, "rule.")

    @classmethod
    def load(cls, plain: dict[str, Any]) -> "OracleState":
        """Read what `dump` gave."""
        state = cls(Facts(**_load(plain, Facts, "")), plain["n_jac"])
        if plan := _load(plain, Plan, "plan."):
            state.plan = Plan(
                **{key: text.split(",") if text else [] for key, text in plan.items()}
            )
            # Format 1 knew a second way to trace NumPy code, which is now the only one.
            modes = (TRACE if mode == "deep trace" else mode for mode in state.plan.tracers)
            state.plan.tracers = list(dict.fromkeys(modes))
        if rule := _load(plain, StepRule, "rule."):
            state.rule = StepRule(**rule)
        if audit := _load(plain, Audit, "audit."):
            audit["paths"] = set(audit["paths"].tolist())
            audit["doubtful"] = dict(audit["doubtful"].tolist())
            state.audit = Audit(**audit)
        return state


def _dump(part: Any, prefix: str) -> dict[str, Any]:
    return {prefix + item.name: _copied(getattr(part, item.name)) for item in fields(part)}


def _load(plain: dict[str, Any], kind: Any, prefix: str) -> dict[str, Any]:
    names = (item.name for item in fields(kind))
    return {name: _copied(plain[prefix + name]) for name in names if prefix + name in plain}


def _copied(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
