"""The record of how a problem is solved, and why. `planning/` makes it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch

from .storage import add_version, migrate

# The names of the choices. They are stored and documented, so they never change.
TRUST_REGION, MINIBATCH = "trust region", "minibatch"
DENSE_RULES, SPARSE_RULES, STABILISED_RULES, PAPER_RULES = "dense", "sparse", "stabilised", "paper"
FIRST_ORDER_RULES = "first-order"
EXACT, BFGS, LBFGS, DIAGONAL, GAUSS_NEWTON = "exact", "bfgs", "lbfgs", "diagonal", "gauss-newton"
AUTOGRAD, TRACE, SPARSE_PRODUCTS, SAMPLE_FACTORS = "autograd", "trace", "sparse products", "sample factors"
NO_KINKS, WATCHED_KINKS, SMOOTHED_KINKS, IGNORED_KINKS = "none", "watched", "smoothed", "ignored"
NATIVE_QP, QPTH_QP, LOW_RANK_QP, SOFT_QP, SPARSE_QP = "native", "qpth", "low rank", "soft", "sparse"

_LABELS = {"hessian": "Hessian", "qp": "QP"}
_WIDTH = 110


class Choice(NamedTuple):
    name: str
    reason: str


@dataclass(frozen=True, repr=False)
class Plan:
    """What the solver has chosen for a problem. Print it, or read the `name` and the `reason` of a part.

    Attributes:
        method: "trust region", or "minibatch".
        rules: "dense", "sparse", "stabilised" or "paper"; on minibatches, "first-order".
        hessian: "exact", "gauss-newton", "bfgs" or "lbfgs"; on minibatches, "diagonal".
        evaluator: What gives the derivatives: "trace", "autograd", "sparse products" or "sample factors".
        kinks: "none", "watched", "smoothed" or "ignored".
        qp: What solves the subproblems: "native", "qpth", "low rank", "soft" or "sparse".
        place: The kind of device on which the solver's own algebra runs, such as "cpu".
    """

    method: Choice
    rules: Choice
    hessian: Choice
    evaluator: Choice
    kinks: Choice
    qp: Choice
    place: Choice

    def __repr__(self) -> str:
        parts = self._list_parts()
        if len(set(parts.values())) == 1:
            return f"Plan: {self.method.name}, since {self.method.reason}"
        lines = ["Plan"]
        for part, (name, reason) in parts.items():
            label = f"  {_LABELS.get(part, part):<11}"
            text, indent = f"{name}: {reason}", " " * len(label)
            lines += textwrap.wrap(
                text, _WIDTH, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
            )
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return add_version({"plan": store_plan(self)})

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(vars(load_plan(migrate(stored, "a saved Plan")["plan"])))

    def _list_parts(self) -> dict[str, Choice]:
        return {part.name: getattr(self, part.name) for part in fields(self)}


def _fill_plan(name: str, reason: str) -> Plan:
    return Plan(*[Choice(name, reason)] * len(fields(Plan)))


NOT_RECORDED = _fill_plan("not recorded", "the release that stored this run kept no plan")
UNDECIDED = _fill_plan("undecided", "it is made at the first step")


def abridge_plan(plan: Plan) -> str:
    """Name the choices that matter most, in one line."""
    if plan in (NOT_RECORDED, UNDECIDED):
        return plan.method.name
    kinks = [] if plan.kinks.name == NO_KINKS else [f"kinks {plan.kinks.name}"]
    named = f"{plan.rules.name} rules", f"{plan.hessian.name} Hessian", plan.evaluator.name
    return ", ".join([plan.method.name, *named, *kinks])


def store_plan(plan: Plan) -> dict[str, list[str]]:
    """Give the plan as plain containers."""
    return {part: list(choice) for part, choice in plan._list_parts().items()}


def load_plan(stored: Mapping[str, list[str]] | None) -> Plan:
    """Reverse `store_plan`. None is what the migration of an earlier format leaves."""
    return NOT_RECORDED if stored is None else Plan(**{part: Choice(*pair) for part, pair in stored.items()})


# So that torch.load opens a Plan with its default weights_only=True.
torch.serialization.add_safe_globals([Plan])
