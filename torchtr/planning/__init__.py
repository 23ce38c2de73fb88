"""Chooses how a problem is solved. Every threshold that picks a method is in this folder.

`make_plan` is a pure function of the options and the `facts`, with a module for each part of the `Plan`.
`settings` turns a plan into what the iteration takes, and `refusals` rejects what no plan can serve. Only the
`planner` touches a problem: it measures the facts, and makes a new plan when they change.
"""

from dataclasses import replace

from ..options import Options
from ..plan import (
    AUTOGRAD,
    DIAGONAL,
    FIRST_ORDER_RULES,
    IGNORED_KINKS,
    MINIBATCH,
    NATIVE_QP,
    Choice,
    Plan,
)
from .evaluator import choose_evaluator, choose_kinks
from .facts import Facts
from .hessian import choose_hessian, report_stand_in
from .method import choose_method, keeps_jacobian
from .place import choose_place, choose_placement, find_kernel_obstacle, runs_as_program
from .qp import choose_qp
from .rules import choose_rules


def make_plan(options: Options, facts: Facts) -> Plan:
    """Choose all that the options leave open, and say why."""
    method = choose_method(options, facts)
    if method.name == MINIBATCH:
        return _plan_minibatches(method, options, facts)
    rules = choose_rules(options, facts)
    hessian = choose_hessian(options, facts, rules.name)
    place = choose_place(facts, rules.name, choose_placement(options, facts, rules.name))
    plan = Plan(
        method=method,
        rules=rules,
        hessian=report_stand_in(hessian, facts, rules.name),
        evaluator=choose_evaluator(options, facts, rules.name, place.name),
        kinks=choose_kinks(facts, rules.name),
        qp=choose_qp(options, facts, rules.name, hessian.name, place.name),
        place=place,
    )
    reasons = [place.reason, *["the iteration is one compiled program"] * runs_as_program(plan, facts)]
    if options.device_kernel:
        if (obstacle := find_kernel_obstacle(plan, facts)) is None:
            reason = "the iteration is one kernel, with a thread for each member; the CPU keeps their states"
            return replace(plan, place=Choice(facts.device, reason))
        reasons.append(f"there is no device kernel, since {obstacle}")
    return replace(plan, place=place._replace(reason="; ".join(reasons)))


def _plan_minibatches(method: Choice, options: Options, facts: Facts) -> Plan:
    passes = "a backward pass for each row" if keeps_jacobian(facts) else "at most three backward passes"
    return Plan(
        method=method,
        rules=Choice(
            FIRST_ORDER_RULES, "the results are estimates; `solve` on all the data makes them exact"
        ),
        hessian=Choice(DIAGONAL, "each variable is scaled by the size of its recent gradients, as in Adam"),
        evaluator=Choice(AUTOGRAD, f"not traced, since each closure is called only once; {passes}"),
        kinks=Choice(IGNORED_KINKS, "a first-order step needs no smoothing"),
        qp=Choice(NATIVE_QP, "the step finds its multipliers itself, from a diagonal B"),
        place=Choice(facts.device, "the variables are there"),
    )
